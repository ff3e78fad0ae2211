"""Three iterations for the objective of MUFFIN (Ammanouil et al. 2019; Meillier et al. 2018).

    Σ_l ½ ‖A_l x_l - y_l‖² + (ε/2) ‖X‖² + μ Σ_l β_l ‖W_s x_l‖₁ + γ Σ_n α_n ‖DCT xⁿ‖₁

Cubes are (own band, order, y, x); see `terms.saturation`. Every operator has a norm of at most one.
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
        fits: by position in `partition.own_bands`; a band without data has none.
        band_shares: the (own band,) β_l.
        pixel_shares: the (y, x) α_n of this rank's tile.
        tikhonov: ε.
        allowed: the (y, x) pixels of each own band that may hold flux.
    """

    partition: Partition
    fits: Mapping[int, Quadratic]
    basis: str
    band_shares: Float32Array
    pixel_shares: Float32Array
    tikhonov: float
    allowed: list[NDArray[np.bool_]]


class Splitting(ABC):
    """The iterates of one run, whose data are the targets plus `nudge` times the probes."""

    def __init__(self, objective: Objective, orders: int, nudge: float = 0.0) -> None:
        self.objective, self.partition, self.nudge = objective, objective.partition, nudge
        shape = len(self.partition.own_bands), orders, *self.partition.image.shape
        self.model, self.adjoint_sum, self._work = (np.zeros(shape, np.float32) for _ in range(3))
        self.spatial = SpatialSparsity(self.partition, orders, objective.basis)
        self.spectral = SpectralSparsity(self.partition, orders, objective.pixel_shares)

    @abstractmethod
    def step(self, weights: list[float], primal_step: float) -> None:
        """Iterate once with μ and γ, and a primal step of `primal_step` where there is a choice."""

    def plane(self, index: int) -> Float32Array:
        """Return the result in an own band."""
        return self._feasible(index, self.model[index, :1])[0]

    def state_slices(self) -> Iterator[StateSlice]:
        """The first axis of every patch is the order."""
        tile = self.partition.halo.tile
        yield from by_band("spectral", (0, tile.top, tile.left), self.spectral.dual)
        for index, band in enumerate(self.partition.own_bands):
            yield StateSlice(f"model/{band}", (0, 0, 0), self.model[index])
            yield StateSlice(f"pull/{band}", (0, 0, 0), self.adjoint_sum[index])
            yield StateSlice(f"spatial/{band}", (0, 0), self.spatial.dual[index])

    def _each_band(self, task: Callable[[int], Any]) -> None:
        self.partition.threads.map(task, range(len(self.model)))

    def _update_priors(self, cube: Float32Array, step: Step, weights: list[float]) -> None:
        """Move the duals U and V, and set `adjoint_sum` to W_s†U + DCT†V."""
        self.spectral.update(cube, self.adjoint_sum, step, weights[1])
        strengths = np.float32(weights[0]) * self.objective.band_shares
        self.spatial.update(cube, self.adjoint_sum, step, strengths)

    def _feasible(self, index: int, orders: Float32Array) -> Float32Array:
        """Return the projection on X ≥ 0, and its derivatives."""
        return orders * ((orders[VALUE] > 0) & self.objective.allowed[index])

    def _target(self, fit: Quadratic, order: int) -> Complex64Array:
        if order != VALUE:
            return np.zeros_like(fit.target)
        return fit.target + np.float32(self.nudge) * fit.probe if self.nudge else fit.target

    def _solve(self, index: int, right: Float32Array, shift: float) -> None:
        """Set a band to (A†WA + shift)⁻¹ (A†Wy + right)."""
        if (fit := self.objective.fits.get(index)) is None:
            self.model[index] = right / shift
            return
        right[VALUE] += fit.gradient(fit.weight * self._target(fit, VALUE))
        for plane, own in zip(self.model[index], right, strict=True):
            plane[...] = fit.solve(own, shift, plane)


class PrimalDualSplitting(Splitting):
    """MUFFIN, over X ≥ 0.

        X̃ ← max(0, (X - τ pull) / (1 + τε)),    duals ← their prox at 2X̃ - X

    The paper takes a gradient step on the data, so the PSF's strongest mode limits τ. Here the
    data have a preconditioned dual too, and each of the three duals takes the step 0.99 / 3τ.
    """

    def __init__(self, objective: Objective, orders: int, nudge: float = 0.0) -> None:
        super().__init__(objective, orders, nudge)
        self._duals = {
            index: np.zeros((orders, len(fit.target)), np.complex64)
            for index, fit in objective.fits.items()
        }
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
        model, moved = self.model[index], self.model[index] - primal_step * self.adjoint_sum[index]
        if self.objective.tikhonov:
            moved /= 1 + primal_step * np.float32(self.objective.tikhonov)
        change = self._feasible(index, moved) - model
        np.add(model, 2 * change, out=self._work[index])
        model += np.float32(_RELAXATION) * change
        # This rounds to zero whatever would soon be subnormal.
        model += NEGLIGIBLE
        model -= NEGLIGIBLE

    def _update_data(self, index: int, step: Step) -> None:
        fit, numbers = self.objective.fits[index], (step.size, step.relaxation, 1.0)
        for order, dual in enumerate(self._duals[index]):
            predicted, target = (
                fit.operator.forward(self._work[index, order]),
                self._target(fit, order),
            )
            move_dual(dual, predicted, target, fit.metric, fit.weight, *numbers)
            self.adjoint_sum[index, order] += fit.gradient(dual)

    def state_slices(self) -> Iterator[StateSlice]:
        yield from super().state_slices()
        for index, dual in self._duals.items():
            yield StateSlice(
                f"dual/{self.partition.own_bands[index]}", (0, self._offsets[index]), dual
            )


class Admm(Splitting):
    """The alternating direction method of multipliers, over X ≥ 0, with ρ = 1 / 3τ.

    Each split variable follows from two successive multipliers, so only those are kept:

        multipliers ← their projection at multipliers + ρKX
        (A†WA + ε + 3ρ) X⁺ = A†Wy + 3ρX + pull - 2 pull⁺

    That is the published update where W_s†W_s = I, and its linearised form otherwise.
    """

    def __init__(self, objective: Objective, orders: int, nudge: float = 0.0) -> None:
        super().__init__(objective, orders, nudge)
        self._positivity = np.zeros_like(self.model)

    def step(self, weights: list[float], primal_step: float) -> None:
        penalty = 1 / (3 * primal_step)
        self._work, self.adjoint_sum = self.adjoint_sum, self._work
        self._update_priors(self.model, Step(penalty), weights)

        def finish(index: int) -> None:
            model, multiplier, adjoint_sum = (
                self.model[index],
                self._positivity[index],
                self.adjoint_sum[index],
            )
            multiplier += np.float32(penalty) * model
            multiplier -= self._feasible(index, multiplier)
            adjoint_sum += multiplier
            right = np.float32(3 * penalty) * model + self._work[index] - 2 * adjoint_sum
            self._solve(index, right, 3 * penalty + self.objective.tikhonov)

        self._each_band(finish)

    def state_slices(self) -> Iterator[StateSlice]:
        yield from super().state_slices()
        for band, multiplier in zip(self.partition.own_bands, self._positivity, strict=True):
            yield StateSlice(f"positivity/{band}", (0, 0, 0), multiplier)


class DualGradient(Splitting):
    """Projected gradient ascent on the dual problem, without positivity. It needs ε > 0.

        duals ← their projection at duals + (0.95 ε) KX,    (A†WA + ε) X = A†Wy - pull

    The dual's gradient has the Lipschitz constant ‖K‖² / ε ≤ 2 / ε.
    """

    def step(self, weights: list[float], primal_step: float) -> None:
        self._update_priors(self.model, Step(0.95 * self.objective.tikhonov), weights)
        self._each_band(lambda i: self._solve(i, -self.adjoint_sum[i], self.objective.tikhonov))

    def plane(self, index: int) -> Float32Array:
        return self.model[index, VALUE]


SPLITTINGS: dict[str, Callable[[Objective, int, float], Splitting]] = {
    "primal-dual": PrimalDualSplitting,
    "admm": Admm,
    "dual-pg": DualGradient,
}
