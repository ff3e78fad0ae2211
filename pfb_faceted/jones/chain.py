"""The product of an antenna's Jones terms."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from pfb_faceted.core.geometry import Complex64Array, ImageGrid, IndexArray
from pfb_faceted.core.rows import Rows
from pfb_faceted.core.stokes import JONES_ENTRIES, STOKES, coherency, feeds_of
from pfb_faceted.core.visibilities import Visibilities
from pfb_faceted.jones.beams import Beams
from pfb_faceted.jones.gains import GainField
from pfb_faceted.jones.term import DirectionalTerm, Entries, Matrices, Term


class Chain:
    """Terms in the order of their product: the first is nearest to the correlator.

    Args:
        terms: any that are None are left out.

    Attributes:
        beams, gains: at most one of each. No other term can vary with direction.
        groupings: the `grouping` of each `DirectionalTerm`.
    """

    def __init__(self, terms: Iterable[Term | None] = ()) -> None:
        self.terms = [term for term in terms if term is not None]
        self._directional = [term for term in self.terms if isinstance(term, DirectionalTerm)]
        self._plain = [term for term in self.terms if not isinstance(term, DirectionalTerm)]
        self.groupings = [term.grouping for term in self._directional]
        self.beams = next((term for term in self.terms if isinstance(term, Beams)), None)
        self.gains = next((term for term in self.terms if isinstance(term, GainField)), None)
        if sum(term.varies_with_direction for term in self.terms) > len({*self.groupings}):
            raise ValueError("Only one Beams and one GainField can vary with direction.")

    @property
    def in_model(self) -> "Chain":
        """The terms that a model column has."""
        return Chain(term for term in self.terms if term.is_in_model)

    def keys(self, rows: Rows) -> dict[str, IndexArray]:
        """Return a block's (row, channel) keys for each of `groupings`; -1 where flagged."""
        shape = len(rows), len(rows.channels)
        return {e.grouping: np.broadcast_to(e.keys(rows), shape) for e in self._directional}

    def attach(self, visibilities: Visibilities, grid: ImageGrid, frequency: float) -> None:
        """Give the operator on `grid` of a band at `frequency` Hz the terms that it must apply."""
        # The gains come first, since they change the weights by which the pointings are joined.
        for term in sorted(self._directional, key=lambda term: term is self.beams):
            term.attach(visibilities, grid, frequency)

    def undone(self, rows: Rows, wanted: Matrices, entries: Entries) -> Complex64Array | None:
        """Return the (row, channel, correlation) factors on the data, unless nothing is undone.

        Args:
            rows: the block.
            wanted: the (2, 2) factors on the sky's coherency, whose sum is a Stokes parameter.
            entries: those of the correlations.
        """
        if not self._plain:
            return None
        factors = np.broadcast_to(wanted, (len(rows), 1, 2, 2))
        for term in reversed(self._plain):
            needed = set(entries if term is self._plain[0] else JONES_ENTRIES.values())
            factors = term.undo(rows, factors, list(needed))
        chosen = factors[..., *np.transpose(entries)].astype(np.complex64, copy=False)
        return np.broadcast_to(chosen, (len(rows), len(rows.channels), len(entries)))

    def responses(self, rows: Rows, stokes: str, screen: int | None = None) -> Complex64Array:
        """Return the (correlation, channel or 1, row or 1) values of one unit of a parameter.

        Args:
            rows: the block.
            stokes: the parameter.
            screen: that of `gains` through which it is seen; None leaves the gains out.
        """
        feeds = feeds_of(rows.correlations) or "XY"
        matrix: Any = coherency(feeds, stokes).astype(np.complex64)[None, None]
        for term in reversed(self.terms):
            if self.gains and term is self.gains and screen is not None:
                matrix = sum(_between(pair, matrix) for pair in self.gains.pairs(rows, screen))
            elif term in self._plain:
                matrix = _between(np.nan_to_num(term.matrices(rows)), matrix)
        values = np.zeros((len(rows.correlations), *matrix.shape[1::-1]), np.complex64)
        for hand, name in enumerate(rows.correlations):
            if name in JONES_ENTRIES:
                values[hand] = matrix[..., *JONES_ENTRIES[name]].T
            elif name in STOKES:
                values[hand] = np.tensordot(matrix, coherency(feeds, name).conj() / 2).T
        return values


def _between(pair: Matrices | tuple[Matrices, Matrices], matrix: Matrices) -> Matrices:
    first, second = pair
    if first.shape[-1] == 1:
        return first * second.conj() * matrix
    return first @ matrix @ second.conj().mT
