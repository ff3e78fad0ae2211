"""Noticing that a solve diverges, and going back to before it did."""

import math
from collections.abc import Iterable, Iterator

from pfb_faceted.core.cube_storage import CubeStorage
from pfb_faceted.core.state import StateSlice
from pfb_faceted.solvers.constants import STEADY
from pfb_faceted.solvers.state import SolverState


class DivergenceGuard:
    """Keeps a copy of the latest good iterate.

    Args:
        limit: the factor over the least misfit at which the solve has diverged.
        iterate: the arrays that make up the model. Only `watch` may replace them.
        storage: where the copy is kept.

    Attributes:
        is_best: whether the iterate that was last judged is the one that is kept.
    """

    def __init__(
        self,
        state: SolverState,
        iterate: Iterable[StateSlice],
        limit: float,
        storage: CubeStorage | None = None,
    ) -> None:
        self._state = state
        self._limit = limit
        self.is_best = False
        self._storage = storage or CubeStorage()
        self.watch(iterate)

    def watch(self, iterate: Iterable[StateSlice]) -> None:
        """Take other arrays as the model, and keep their present values as the best."""
        self._iterate = list(iterate)
        self._kept = [self._storage.copy(state_slice.values) for state_slice in self._iterate]

    def state_slices(self) -> Iterator[StateSlice]:
        for state_slice, kept in zip(self._iterate, self._kept, strict=True):
            yield StateSlice(f"best/{state_slice.name}", state_slice.origin, kept)

    def is_too_high(self, misfit: float, tolerated: float = 0.0) -> bool:
        """Tell whether a misfit would count as divergence."""
        least = self._state.least_misfit
        if not math.isfinite(misfit):
            return True
        return least is not None and misfit > max(self._limit * least, tolerated)

    def has_diverged(self, misfit: float, tolerated: float = 0.0) -> bool:
        """Judge the present iterate. If it has diverged, put back the best and finish the solve.

        A misfit under `tolerated` may be an oscillation that will die down.
        """
        state = self._state
        self.is_best = False
        least = misfit if state.least_misfit is None else min(misfit, state.least_misfit)
        if self.is_too_high(misfit, tolerated):
            for state_slice, kept in zip(self._iterate, self._kept, strict=True):
                state_slice.values[...] = kept
            state.diverged = True
            state.finished = True
            state.converged = False
        elif misfit <= STEADY * least:
            # Stronger priors raise the misfit a little, so a later iterate is preferred.
            state.least_misfit = least
            self.is_best = True
            for state_slice, kept in zip(self._iterate, self._kept, strict=True):
                kept[...] = state_slice.values
        return state.diverged
