"""The l2 bounds of one band's blocks: their first values, and adaptive PPD's changes to them.

Step numbers are those of Algorithm 1 of Dabbech et al. (2018).
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pfb_faceted.core.geometry import Float32Array, Float64Array
from pfb_faceted.core.state import StateSlice
from pfb_faceted.operators.measurement.gridder import ACCURACY
from pfb_faceted.operators.measurement.preconditioner import squared_norm
from pfb_faceted.solvers.noise.estimate import POOLED, Misfit, NoiseMeter, StoredNoise, noise_bound
from pfb_faceted.solvers.problem import REPORT, Problem
from pfb_faceted.terms.l2_balls import L2Balls

# The paper's P, γ₂ and γ₃, as its authors later set them.
_PATIENCE = 100
_DEAD_BAND = 0.01
_SHARE = 0.618
_NNLS_ITERATIONS = 1000
_NNLS_TOLERANCE = 1e-3


class BoundedBand:
    """One band's l2 balls, one for each data block. Arrays are (block,).

    Attributes:
        norms: those of the blocks' residuals at the last `compute_residual`: the paper's μ.
        adapted_at: the iteration at which each bound last changed: its p.
    """

    misfit: Misfit
    norms: Float64Array

    def __init__(self, problem: Problem, index: int) -> None:
        self.visibilities = problem.bands[index]
        self._operator = problem.operators[index]
        self.fit = L2Balls(self._operator, self.visibilities)
        self._meter = (
            StoredNoise(self.visibilities)
            if self.visibilities.reduction
            else NoiseMeter(problem.grid, self.visibilities)
        )
        weight = self.visibilities.weight.astype(float)
        self.norm = squared_norm(
            self.fit.operator, weight, problem.grid.shape, self.visibilities.band_comm
        )
        self.adapted_at = np.zeros(len(self.visibilities.blocks))
        self._factors = np.ones(len(self.visibilities.blocks))
        self.report = np.zeros((len(self.visibilities.blocks), len(REPORT)))

    def state_slices(self) -> Iterator[StateSlice]:
        yield StateSlice("adapted_at", (0,), self.adapted_at)
        yield StateSlice("block_factors", (0,), self._factors)

    def compute_residual(self, model: Float32Array) -> None:
        """Measure the residual of a (y, x) model.

        Blocks share uv cells, so their noise is told apart with the levels found last time.
        """
        visibilities = self.visibilities
        factors = self._factors.copy()
        weight = visibilities.weight * visibilities.blocks.spread(factors.astype(np.float32))
        found = self._meter.measure(visibilities.vis - self.fit.operator.forward(model), weight)
        names = ("total", "thermal_variance", "weight")
        self.misfit = replace(found, **{name: getattr(found, name) / factors for name in names})
        self._factors[:] = self.misfit.band_variance / self._pooled_variances()
        self.norms = np.sqrt(self.misfit.total * self.misfit.counts)
        self.report[...] = self.misfit.report(np.ones(len(self.norms)))

    def _pooled_variances(self) -> Float64Array:
        degrees_of_freedom = self.misfit.degrees_of_freedom
        logs = np.log(self.misfit.thermal_variance)
        return np.exp(
            (degrees_of_freedom * logs + POOLED * np.log(self.misfit.band_variance))
            / (degrees_of_freedom + POOLED)
        )

    def bound_by_noise(self, variance: float | None) -> None:
        """Set the bounds from a given `variance`, or else from the measured one."""
        variances = variance or self._pooled_variances()
        degrees_of_freedom = np.inf if variance else self.misfit.degrees_of_freedom
        self.fit.bounds[:] = noise_bound(variances, self.misfit.counts, degrees_of_freedom)

    def bound_by(self, model: Float32Array) -> None:
        self.compute_residual(model)
        self.fit.bounds[:] = self.norms

    def adapt(self, iteration: int) -> int:
        """Do steps 7 to 10, given that the model has stopped moving; return the bounds changed."""
        bounds = self.fit.bounds
        is_due = iteration - self.adapted_at >= _PATIENCE
        is_due &= np.abs(self.norms - bounds) > _DEAD_BAND * bounds
        bounds[is_due] += _SHARE * (self.norms - bounds)[is_due]
        self.adapted_at[is_due] = iteration
        return int(is_due.sum())

    def non_negative_fit(self) -> Float32Array:
        """Return the least-squares image that is nowhere negative, by FISTA."""
        visibilities = self.visibilities
        momentum = 1.0
        before = np.inf
        model = ahead = np.zeros(self._operator.grid.shape, np.float32)
        for _ in range(_NNLS_ITERATIONS):
            residual = visibilities.vis - self.fit.operator.forward(ahead)
            misfit = visibilities.chi_square(residual)
            if abs(before - misfit) <= _NNLS_TOLERANCE * misfit:
                break
            weighted = visibilities.weight * residual
            slope = self._operator.adjoint(weighted.__getitem__, ACCURACY)
            slope = visibilities.band_comm.sum_image(slope)
            new = np.maximum(ahead + slope / self.norm, 0)
            next_momentum = (1 + (1 + 4 * momentum**2) ** 0.5) / 2
            ahead = new + (momentum - 1) / next_momentum * (new - model)
            model = new
            momentum = next_momentum
            before = misfit
        return model
