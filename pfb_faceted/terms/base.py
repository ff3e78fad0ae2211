"""What the primal-dual loop asks of a term of the objective."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar, Protocol, Self

from pfb_faceted.core.geometry import Float32Array
from pfb_faceted.core.state import StateSlice
from pfb_faceted.parallel.partition import Partition


@dataclass(frozen=True)
class Step:
    """A dual step.

    Attributes:
        size: the step σ, for an operator of norm one.
        relaxation: the over-relaxation, in (0, 2).
    """

    size: float
    relaxation: float = 1.0


class Term(Protocol):
    """A convex term f(Kx) that owns its dual variable, with ‖K‖ ≤ 1 in the dual's metric.

    Duals are kept in the units of the objective's gradient, so they stay valid when the steps
    change.
    """

    def update(self, extrapolated: Float32Array, gradient: Float32Array, step: Step) -> None:
        """Move the dual by the prox of f*, and add K†(dual) to `gradient`.

        Args:
            extrapolated: X̌. A prior sees the (band, y, x) haloed tile, and one band's data
                term a whole (y, x) plane.
            gradient: has the same shape.
        """

    def state_slices(self) -> Iterator[StateSlice]:
        """Yield this rank's part of whatever the iterations have changed, for a checkpoint."""

    def reset(self) -> None:
        """Go back to the state before the first iteration."""


@dataclass(frozen=True)
class PriorOptions:
    """The user's choices that shape the priors.

    Attributes:
        facets: their number down and across.
        overlap: the share of a facet's width that it has in common with its neighbour.
        regularisation: a factor on the strength of every prior.
        low_rank: a further factor on the low-rank prior; zero leaves it out.
    """

    facets: tuple[int, int] = (1, 1)
    overlap: float = 0.2
    regularisation: float = 1.0
    low_rank: float = 1.0


class Prior(Term, ABC):
    """A weighted norm that majorises a log-sum penalty.

    Attributes:
        step_share: its share of the dual steps in the major-cycle solver; the data have one.
        bytes_per_voxel: what it keeps for each voxel of a tile.
        bytes_per_pixel: what it keeps for each pixel of a tile, whatever the number of bands.
        noise_norm: the magnitude, in this norm, of noise that has unit rms in each voxel.
        factor: the user's own factor on this prior.
        strength: the weight of the norm in the objective, which the solver sets from the noise.
    """

    step_share: ClassVar[float]
    bytes_per_voxel: ClassVar[float]
    bytes_per_pixel: ClassVar[float] = 0
    noise_norm: float = 1.0
    factor: float = 1.0
    strength: float = 0.0

    @classmethod
    @abstractmethod
    def for_subcube(cls, partition: Partition, options: PriorOptions) -> Self | None:
        """Return the prior of a sub-cube, or None where it does not apply."""

    @abstractmethod
    def reweight(self, model: Float32Array, floor: float, *, of_peak: bool = False) -> None:
        """Set each weight to floor / (floor + the magnitude of its coefficient).

        Args:
            model: the (band, y, x) haloed tile, with its halo filled.
            floor: in the model's units or, with `of_peak`, as a share of the greatest magnitude
                in the basis or facet.
        """
