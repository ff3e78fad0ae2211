"""What the primal-dual loop asks of a term."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Protocol

from pfb_faceted.core.geometry import Float32Array
from pfb_faceted.core.state import StateSlice


@dataclass(frozen=True)
class Step:
    """A dual step: `size` for an operator of norm one, and the over-relaxation, in (0, 2)."""

    size: float
    relaxation: float = 1.0


class Term(Protocol):
    """A convex term f(Kx) that owns its dual variable, with ‖K‖ ≤ 1 in the dual's metric.

    Duals are kept in the units of the objective's gradient, so they stay valid when the steps
    change.
    """

    def update(self, extrapolated: Float32Array, gradient: Float32Array, step: Step) -> None:
        """Move the dual by the prox of f* at the frame `extrapolated`; add K†(dual) to
        `gradient`."""

    def state_slices(self) -> Iterator[StateSlice]:
        """Yield this rank's part of whatever the iterations have changed."""


class Prior(Term, Protocol):
    """A weighted norm that majorises a log-sum penalty."""

    strength: float

    def reweight(self, model: Float32Array, floor: float, *, of_peak: bool = False) -> None:
        """Set each weight to floor / (floor + its magnitude in the frame `model`).

        With `of_peak`, the floor is that share of the greatest magnitude in the basis or facet.
        """
