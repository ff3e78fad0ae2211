"""The primal-dual forward-backward iteration."""

from collections.abc import Iterator, Sequence

import numpy as np

from pfb_faceted.core.geometry import Float32Array, Float64Array
from pfb_faceted.core.state import StateSlice
from pfb_faceted.solvers.constants import DATA_GAIN, PRIOR_GAIN
from pfb_faceted.terms.base import Step, Term
from pfb_faceted.terms.constraint import Constraint
from pfb_faceted.terms.data import DataTerm


class PrimalDual:
    """Minimises g(X) + Σ_i f_i(K_i X), where g is the constraint (Thouvenin et al., Algorithm 2).

        dual_i ← prox of σ_i f_i* at dual_i + σ_i K_i X̌
        X⁺ ← prox of τ g at X - τ Σ_i K_i† dual_i
        X̌ ← 2X⁺ - X

    It converges when τ Σ σ_i ‖K_i‖² < 1. Every ‖K_i‖ is at most one, so σ_i = 0.99 share_i / τ
    will do for shares that sum to one. That leaves τ, `primal_step`, free to balance the speed
    of the model against that of the duals.

    The data term and the primal step work on each band's plane, so only an update of the priors
    sends any pixels.

    Args:
        shares: that of the data, then that of each prior, up to a common factor.

    Attributes:
        model: X, as this rank's (own band, y, x) planes.
        extrapolated: X̌, likewise.
    """

    # X, X̌ and the two gradients, and the solver's copies of an earlier and of the best model.
    bytes_per_voxel = 24

    def __init__(
        self,
        data: DataTerm,
        priors: Sequence[Term],
        constraint: Constraint,
        shares: Sequence[float],
        primal_step: float,
    ) -> None:
        self.partition = data.partition
        self.data = data
        self.priors = priors
        self.constraint = constraint
        self.primal_step = primal_step
        self.shares = [0.99 * share / sum(shares) for share in shares]
        self.model = self.partition.new_planes()
        self.extrapolated = self.partition.new_planes()
        self._gradient = self.partition.new_planes()
        self._prior_gradient = self.partition.new_planes()
        # X̌ and the priors' gradient as haloed tiles.
        self._tiles = self.extrapolated, self._prior_gradient
        if self.partition.comm.size > 1:
            self._tiles = self.partition.new_haloed(), self.partition.new_haloed()
        self._squares = np.zeros(2)

    def step(self, relaxation: float = 1.0, period: int = 1, count: int = 0) -> None:
        """Iterate once. The data term is updated while the priors' gradient is in flight.

        Args:
            relaxation: in (1, 2), it goes past each update. The model may then be slightly
                below its lower bound until a plain step follows.
            period: the priors' duals move only if `count` is a multiple of it, and their
                gradient is kept in between. The fixed point is the same, but only a period of
                one is proven to reach it.
        """
        data_gain = DATA_GAIN if period > 1 else 1
        prior_gain = PRIOR_GAIN if period > 1 else 1
        data_size, *prior_sizes = (share / self.primal_step for share in self.shares)
        wait = None
        if count % period == 0:
            extrapolated, gradient = self._tiles
            self.partition.to_haloed(self.extrapolated, extrapolated)
            gradient[...] = 0
            for prior, size in zip(self.priors, prior_sizes, strict=True):
                prior.update(extrapolated, gradient, Step(prior_gain * size / period, relaxation))
            if gradient is not self._prior_gradient:
                self._prior_gradient[...] = 0
                wait = self.partition.add_haloed(gradient, self._prior_gradient)
        self.data.update(self.extrapolated, self._gradient, Step(data_gain * data_size, relaxation))
        if wait:
            wait()
        self._squares = self.constraint.descend(
            self.model,
            self.extrapolated,
            self._gradient,
            self._prior_gradient,
            self.primal_step,
            relaxation,
        )

    def last_change(self) -> float:
        """Return ‖X⁺ - X‖ / ‖X⁺‖ of the last step."""
        return self._relative(self._squares)

    def change_from(self, earlier: Float32Array) -> float:
        """Return ‖X - earlier‖ / ‖X‖, given (own band, y, x) planes."""
        sums = np.zeros(2)
        for now, then in zip(self.model, earlier, strict=True):
            sums += [np.sum(np.square(plane), dtype=np.float64) for plane in (now - then, now)]
        return self._relative(sums)

    def replace(self, planes: Float32Array) -> None:
        """Take other (own band, y, x) planes as the model, and move X̌ alike."""
        for model, extrapolated, plane in zip(self.model, self.extrapolated, planes, strict=True):
            extrapolated += plane - model
            model[...] = plane

    def model_slices(self) -> Iterator[StateSlice]:
        return self.partition.plane_slices("model", self.model)

    def state_slices(self) -> Iterator[StateSlice]:
        yield from self.model_slices()
        yield from self.constraint.state_slices()
        yield from self.partition.plane_slices("extrapolated", self.extrapolated)
        yield from self.partition.plane_slices("prior_gradient", self._prior_gradient)
        yield from self.data.state_slices()
        for prior in self.priors:
            yield from prior.state_slices()

    def reset(self) -> None:
        """Go back to an empty model, with every term as it was before the first iteration."""
        for planes in (self.model, self.extrapolated, self._prior_gradient):
            planes[...] = 0
        self.constraint.reset()
        self.data.reset()
        for prior in self.priors:
            prior.reset()

    def _relative(self, squares: Float64Array) -> float:
        moved, size = self.partition.sum_over_bands(squares)
        return float(np.sqrt(moved / size)) if size else float(moved > 0)
