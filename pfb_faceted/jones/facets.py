"""Gains that have been solved for in a few directions."""

import numpy as np

from pfb_faceted.core.geometry import Complex64Array, Float32Array, Float64Array
from pfb_faceted.jones.gains import GainField


class Facets(GainField):
    """Every place on the sky has the gains of the nearest direction.

    Args:
        values: as for `GainField`, with one band.
        centres: (m, 3) l, m and n about the image's centre.
    """

    def __init__(self, values: Complex64Array, centres: Float64Array) -> None:
        self._centres = centres
        super().__init__(values)
        identity = np.eye(len(centres), dtype=np.float32)
        self.products = np.einsum("mn,mj->mnj", identity, identity)
        self.unit = identity.sum(axis=0)

    def basis(self, directions: Float64Array) -> Float32Array:
        # Chords keep their digits on a small field, where cosines would not.
        chords = [np.sum((directions.T - centre) ** 2, axis=-1).T for centre in self._centres]
        return np.equal.outer(range(len(chords)), np.argmin(chords, axis=0)).astype(np.float32)
