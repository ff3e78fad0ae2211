"""Noticing that a solve diverges, and going back to before it did."""

import math
from collections.abc import Iterable, Iterator

import numpy as np

from pfb_faceted.solvers.problem import Place
from pfb_faceted.state import Patch

# A misfit within this factor of the least is as good: stronger priors raise it a little.
_AS_GOOD = 1.5


class Lookout:
    """Keeps a copy of the latest good iterate.

    Args:
        limit: the factor over the least misfit at which the solve has diverged.
        iterate: the arrays that make up the model, which must never be replaced.
    """

    def __init__(self, place: Place, iterate: Iterable[Patch], limit: float) -> None:
        self._place, self._iterate, self._limit = place, list(iterate), limit
        self._kept = [np.zeros_like(patch.values) for patch in self._iterate]

    def state(self) -> Iterator[Patch]:
        for patch, kept in zip(self._iterate, self._kept, strict=True):
            yield Patch(f"best/{patch.name}", patch.origin, kept)

    def has_diverged(self, misfit: float, tolerated: float = 0.0) -> bool:
        """Judge the present iterate. If it has diverged, put back the best and finish the solve.

        A misfit under `tolerated` may be a swing that will die down.
        """
        place = self._place
        least = misfit if place.least_misfit is None else min(misfit, place.least_misfit)
        if not math.isfinite(misfit) or misfit > max(self._limit * least, tolerated):
            for patch, kept in zip(self._iterate, self._kept, strict=True):
                patch.values[...] = kept
            place.diverged, place.finished, place.converged = True, True, False
        elif misfit <= _AS_GOOD * least:
            place.least_misfit = least
            for patch, kept in zip(self._iterate, self._kept, strict=True):
                kept[...] = patch.values
        return place.diverged
