"""Three iterations for the objective of MUFFIN (Ammanouil et al. 2019; Meillier et al. 2018).

    Σ_l ½ ‖A_l x_l - y_l‖² + (ε/2) ‖X‖² + μ Σ_l β_l ‖W_s x_l‖₁ + γ Σ_n α_n ‖DCT xⁿ‖₁

Cubes are float32 (own band, order, y, x), where the own bands are `partition.own_bands` and the
orders are the value and its derivatives; see `l1_dual_step`. Every operator has a norm of at most
one. K is the priors' operators together, and `adjoint_sum` is K† applied to the dual variables.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pfb_faceted.core.geometry import Complex64Array, Float32Array
from pfb_faceted.core.state import StateSlice, by_band
from pfb_faceted.parallel.partition import Partition
from pfb_faceted.solvers.muffin.l1_dual_step import NEGLIGIBLE, VALUE
from pfb_faceted.solvers.muffin.quadratic import Quadratic
from pfb_faceted.solvers.muffin.spatial_sparsity import SpatialSparsity
from pfb_faceted.solvers.muffin.spectral_sparsity import SpectralSparsity
from pfb_faceted.terms.base import Step
from pfb_faceted.terms.least_squares import move_dual

_RELAXATION = 1.7


@dataclass(frozen=True)
class Objective:
    """All of the objective but μ and γ.

    Attributes:
        partition: which bands and which tile this rank holds.
        fits: the data terms, by position in `partition.own_bands`; a band without data has none.
        basis: W_s, daubechies or starlet.
        band_shares: the (own band,) factors β_l on the spatial l1 weight.
        pixel_shares: the (y, x) factors α_n on the spectral l1 weight, on this rank's tile.
        tikhonov: ε.
        allowed: for each own band, the (y, x) mask of pixels that may hold flux.
        signed: likewise of those that may be negative; none by default.
    """

    partition: Partition
    fits: Mapping[int, Quadratic]
    basis: str
    band_shares: Float32Array
    pixel_shares: Float32Array
    tikhonov: float
    allowed: list[NDArray[np.bool_]]
    signed: list[NDArray[np.bool_]] | None = None


class Splitting(ABC):
    """The primal and dual variables of one run of an iteration.

    Args:
        objective: what is minimised.
        orders: 1 for the values alone, or 3 to carry their derivatives by log μ and log γ.
        nudge: the run's data are each fit's `target` plus this times its `probe`.
    """

    def __init__(self, objective: Objective, orders: int, nudge: float = 0.0) -> None:
        self.objective = objective
        self.partition = objective.partition
        self.nudge = nudge
        shape = len(self.partition.own_bands), orders, *self.partition.image.shape
        self.model = np.zeros(shape, np.float32)
        self.adjoint_sum = np.zeros(shape, np.float32)
        self._work = np.zeros(shape, np.float32)
        self.spatial = SpatialSparsity(self.partition, orders, objective.basis)
        self.spectral = SpectralSparsity(self.partition, orders, objective.pixel_shares)

    @abstractmethod
    def step(self, weights: list[float], primal_step: float) -> None:
        """Iterate once with `weights` μ and γ. `primal_step` is τ, where the method has one."""

    def plane(self, index: int) -> Float32Array:
        """Return the (y, x) float32 model of `partition.own_bands[index]`."""
        return self._feasible(index, self.model[index, :1])[0]

    def state_slices(self) -> Iterator[StateSlice]:
        """Yield the arrays that a checkpoint holds. The first axis of each is the order."""
        tile = self.partition.halo.tile
        yield from by_band("spectral", (0, tile.top, tile.left), self.spectral.dual)
        for index, band in enumerate(self.partition.own_bands):
            yield StateSlice(f"model/{band}", (0, 0, 0), self.model[index])
            yield StateSlice(f"adjoint_sum/{band}", (0, 0, 0), self.adjoint_sum[index])
            yield StateSlice(f"spatial/{band}", (0, 0), self.spatial.dual[index])

    def _each_band(self, task: Callable[[int], Any]) -> None:
        self.partition.threads.map(task, range(len(self.model)))

    def _update_priors(self, cube: Float32Array, step: Step, weights: list[float]) -> None:
        """Move the duals U and V, and set `adjoint_sum` to W_s†U + DCT†V."""
        spatial_weight, spectral_weight = weights
        self.spectral.update(cube, self.adjoint_sum, step, spectral_weight)
        strengths = np.float32(spatial_weight) * self.objective.band_shares
        self.spatial.update(cube, self.adjoint_sum, step, strengths)

    def _feasible(self, index: int, orders: Float32Array) -> Float32Array:
        """Project (order, y, x) planes on X ≥ 0 within the mask; the derivatives follow."""
        is_free = orders[VALUE] > 0
        if self.objective.signed:
            is_free |= self.objective.signed[index]
        return orders * (is_free & self.objective.allowed[index])

    def _target(self, fit: Quadratic, order: int) -> Complex64Array:
        """Return this run's data, or their derivative by a weight, which is zero."""
        if order != VALUE:
            return np.zeros_like(fit.target)
        return fit.target + np.float32(self.nudge) * fit.probe if self.nudge else fit.target

    def _solve(self, index: int, rhs: Float32Array, shift: float) -> None:
        """Set a band to (A†WA + shift)⁻¹ (A†Wy + rhs), overwriting the (order, y, x) `rhs`."""
        fit = self.objective.fits.get(index)
        if fit is None:
            self.model[index] = rhs / shift
            return
        rhs[VALUE] += fit.gradient(fit.weight * self._target(fit, VALUE))
        for plane, plane_rhs in zip(self.model[index], rhs, strict=True):
            plane[...] = fit.solve(plane_rhs, shift, plane)


class PrimalDualSplitting(Splitting):
    """MUFFIN, over X ≥ 0.

        X̃ ← max(0, (X - τ adjoint_sum) / (1 + τε)),    duals ← their prox at 2X̃ - X

    The paper takes a gradient step on the data, so the PSF's strongest mode limits τ. Here the
    data have a preconditioned dual too, and each of the three duals takes the step 0.99 / 3τ.
    """

    def __init__(self, objective: Objective, orders: int, nudge: float = 0.0) -> None:
        super().__init__(objective, orders, nudge)
        self._duals = {
            index: np.zeros((orders, len(fit.target)), np.complex64)
            for index, fit in objective.fits.items()
        }
        # Where this rank's visibilities begin among those of the band communicator.
        self._offsets = {
            index: int(fit.band_comm.gather(len(fit.target))[: fit.band_comm.rank].sum())
            for index, fit in objective.fits.items()
        }

    def step(self, weights: list[float], primal_step: float) -> None:
        step = Step(0.33 / primal_step, _RELAXATION)
        self._each_band(lambda index: self._descend(index, np.float32(primal_step)))
        self._update_priors(self._work, step, weights)
        self.partition.threads.map(lambda index: self._update_data(index, step), self._duals)

    def _descend(self, index: int, primal_step: np.float32) -> None:
        """Take the primal step in one band, and leave 2X̃ - X in `_work`."""
        model = self.model[index]
        moved = model - primal_step * self.adjoint_sum[index]
        if self.objective.tikhonov:
            moved /= 1 + primal_step * np.float32(self.objective.tikhonov)
        change = self._feasible(index, moved) - model
        np.add(model, 2 * change, out=self._work[index])
        model += np.float32(_RELAXATION) * change
        # This rounds to zero whatever would soon be subnormal.
        model += NEGLIGIBLE
        model -= NEGLIGIBLE

    def _update_data(self, index: int, step: Step) -> None:
        """Move one band's data dual, and add its adjoint to `adjoint_sum`."""
        fit = self.objective.fits[index]
        for order, dual in enumerate(self._duals[index]):
            predicted = fit.operator.forward(self._work[index, order])
            target = self._target(fit, order)
            move_dual(
                dual, predicted, target, fit.metric, fit.weight, step.size, step.relaxation, 1.0
            )
            self.adjoint_sum[index, order] += fit.gradient(dual)

    def state_slices(self) -> Iterator[StateSlice]:
        yield from super().state_slices()
        for index, dual in self._duals.items():
            band = self.partition.own_bands[index]
            yield StateSlice(f"dual/{band}", (0, self._offsets[index]), dual)


class Admm(Splitting):
    """The alternating direction method of multipliers, over X ≥ 0, with ρ = 1 / 3τ.

    Each split variable follows from two successive multipliers, so only those are kept:

        multipliers ← their projection at multipliers + ρKX
        (A†WA + ε + 3ρ) X⁺ = A†Wy + 3ρX + adjoint_sum - 2 adjoint_sum⁺

    That is the published update where W_s†W_s = I, and its linearised form otherwise.
    """

    def __init__(self, objective: Objective, orders: int, nudge: float = 0.0) -> None:
        super().__init__(objective, orders, nudge)
        self._positivity = np.zeros_like(self.model)

    def step(self, weights: list[float], primal_step: float) -> None:
        penalty = 1 / (3 * primal_step)
        # Swap the buffers, so that `_work` keeps the previous `adjoint_sum`.
        self._work, self.adjoint_sum = self.adjoint_sum, self._work
        self._update_priors(self.model, Step(penalty), weights)

        def finish(index: int) -> None:
            model = self.model[index]
            multiplier = self._positivity[index]
            adjoint_sum = self.adjoint_sum[index]
            multiplier += np.float32(penalty) * model
            multiplier -= self._feasible(index, multiplier)
            adjoint_sum += multiplier
            rhs = np.float32(3 * penalty) * model + self._work[index] - 2 * adjoint_sum
            self._solve(index, rhs, 3 * penalty + self.objective.tikhonov)

        self._each_band(finish)

    def state_slices(self) -> Iterator[StateSlice]:
        yield from super().state_slices()
        for band, multiplier in zip(self.partition.own_bands, self._positivity, strict=True):
            yield StateSlice(f"positivity/{band}", (0, 0, 0), multiplier)


class DualGradient(Splitting):
    """Projected gradient ascent on the dual problem, without positivity. It needs ε > 0.

        duals ← their projection at duals + (0.95 ε) KX,    (A†WA + ε) X = A†Wy - adjoint_sum

    The dual's gradient has the Lipschitz constant ‖K‖² / ε ≤ 2 / ε.
    """

    def step(self, weights: list[float], primal_step: float) -> None:
        tikhonov = self.objective.tikhonov
        self._update_priors(self.model, Step(0.95 * tikhonov), weights)
        self._each_band(lambda index: self._solve(index, -self.adjoint_sum[index], tikhonov))

    def plane(self, index: int) -> Float32Array:
        return self.model[index, VALUE]


SPLITTINGS: dict[str, Callable[[Objective, int, float], Splitting]] = {
    "primal-dual": PrimalDualSplitting,
    "admm": Admm,
    "dual-pg": DualGradient,
}
