"""Gains that have been solved for elsewhere, and are the same in all directions."""

from abc import abstractmethod

from pfb_faceted.core.geometry import Float64Array, IndexArray
from pfb_faceted.core.rows import Rows
from pfb_faceted.jones.term import CENTRE, Matrices, Term, inverse


class KnownGains(Term):
    """The data are corrected for them before any model is subtracted."""

    is_in_model = False

    @abstractmethod
    def solutions(self, rows: Rows) -> tuple[Matrices, IndexArray]:
        """Return a block's (solution, 2, 2) gains, and (antenna 1 or 2, row, channel) indices."""

    def matrices(self, rows: Rows, directions: Float64Array = CENTRE) -> Matrices:
        gains, indices = self.solutions(rows)
        return gains[indices]

    def inverses(self, rows: Rows) -> Matrices:
        gains, indices = self.solutions(rows)
        return inverse(gains)[indices]
