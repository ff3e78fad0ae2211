"""The rotation of the feeds on the sky."""

from abc import abstractmethod

import numpy as np

from pfb_faceted.core.geometry import Float64Array
from pfb_faceted.core.rows import Rows
from pfb_faceted.core.stokes import feeds_of
from pfb_faceted.jones.term import CENTRE, Entries, Matrices, Term

# A correlation that the rotation mixes in by less than this is not needed. The antennas of a
# compact array differ in their parallactic angles by about as much.
_NEGLIGIBLE = 1e-3


class Rotation(Term):
    """Circular feeds take opposite phases, and linear ones mix."""

    @abstractmethod
    def angles(self, rows: Rows) -> Float64Array:
        """Return a block's (antenna 1 or 2, row) radians from north through east."""

    def matrices(self, rows: Rows, directions: Float64Array = CENTRE) -> Matrices:
        angles = self.angles(rows)
        if feeds_of(rows.correlations) == "RL":
            entries = [np.exp(-1j * angles), 0 * angles, 0 * angles, np.exp(1j * angles)]
        else:
            entries = [np.cos(angles), np.sin(angles), -np.sin(angles), np.cos(angles)]
        return np.stack(entries, axis=-1).reshape(*angles.shape, 1, 2, 2).astype(complex)

    def undo(self, rows: Rows, wanted: Matrices, entries: Entries) -> Matrices:
        first, second = self.matrices(rows)
        factors = first.conj() @ wanted @ second.mT
        factors[np.abs(factors) < _NEGLIGIBLE] = 0
        return factors
