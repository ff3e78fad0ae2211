"""The exact measurement operator with a mosaic's beams and with direction-dependent gains."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from pfb_faceted.core.geometry import Box, Complex64Array, Float32Array, ImageGrid, IndexArray
from pfb_faceted.core.groups import Column
from pfb_faceted.core.visibilities import Footprint, Visibilities
from pfb_faceted.operators.measurement.gridder import Gridder, Measurement
from pfb_faceted.operators.measurement.offset_gridder import gridder_on


@dataclass(frozen=True)
class _Pointed:
    """The samples of a batch that share a pointing, by their places in the batch."""

    places: IndexArray | slice
    box: Box
    screen: Float32Array
    gridder: Measurement


class ScreenedGridder(Gridder):
    """Grids once for each screen, and each pointing only on its own box. See
    `DirectionDependentEffects`.

    It reads the screens and their coefficients at each call, so they may change.
    """

    def __init__(self, grid: ImageGrid, visibilities: Visibilities, nthreads: int = 1) -> None:
        assert visibilities.effects
        super().__init__(grid, visibilities.uvw, nthreads=nthreads, storage=visibilities.storage)
        self._effects = visibilities.effects

    def forward(self, image: Float32Array) -> Complex64Array:
        values = self.storage.new(len(self.uvw), np.complex64)
        for at in self.storage.batches(len(values)):
            values[at] = 0
            for screen, gain in self._terms(at):
                values[at] += gain * self.without_gains(image * screen, at)
        return values

    def without_gains(self, image: Float32Array, at: slice) -> Complex64Array:
        """Return a batch of the samples of an image, as the beams alone give them."""
        values = np.zeros(at.stop - at.start, np.complex64)
        for each in self._pointings(at) if image.any() else ():
            values[each.places] = each.gridder.forward(
                each.screen * each.box.view(image, self.grid.box)
            )
        return values

    def image(self, values: Column) -> Float32Array:
        plane = np.zeros(self.grid.shape, np.float32)
        for at in self.storage.batches(len(self.uvw)):
            column = values(at)
            for screen, gain in self._terms(at):
                weighted, seen = gain.conj() * column, np.zeros_like(plane)
                for each in self._pointings(at):
                    part = np.zeros(each.box.shape, np.float32)
                    each.gridder.add_adjoint(weighted[each.places], part)
                    each.box.view(seen, self.grid.box)[...] += each.screen * part
                plane += screen * seen
        return plane

    def _terms(self, at: slice) -> Iterator[tuple[Float32Array, Complex64Array]]:
        effects = self._effects
        if effects.screens is None or effects.gain_pairs is None:
            yield np.ones(1, np.float32), np.ones(1, np.complex64)
            return
        for screen, gains in zip(effects.screens, effects.coefficients.T, strict=True):
            if screen.any():
                yield screen, effects.gain_pairs.spread(gains, at)

    def _pointings(self, at: slice) -> Iterator[_Pointed]:
        groups, whole = self._effects.pointings, Footprint(self.grid.box, np.ones(1, np.float32), 1)
        for number, own in enumerate(self._effects.footprints or [whole]):
            places = np.flatnonzero(groups.labels[at] == number) if groups else slice(None)
            if own.box.size and len(uvw := self.uvw[at][places]):
                gridder = gridder_on(self.grid, own.box, uvw, self.accuracy, self._nthreads)
                yield _Pointed(places, own.box, own.screen, gridder)
