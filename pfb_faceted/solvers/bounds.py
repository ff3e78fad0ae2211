"""The l2 bounds of one band's blocks: their first values, and adaptive PPD's changes to them.

Step numbers are those of Algorithm 1 of Dabbech et al. (2018).
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pfb_faceted.geometry import Double, Single
from pfb_faceted.operators.preconditioner import squared_norm
from pfb_faceted.solvers.noise import POOLED, Misfit, NoiseMeter, StoredNoise, noise_bound
from pfb_faceted.solvers.problem import REPORT, Problem
from pfb_faceted.state import Patch
from pfb_faceted.terms.l2_balls import L2Balls

# The paper's P, γ₂ and γ₃, as its authors later set them.
_PATIENCE, _DEAD_BAND, _SHARE = 100, 0.01, 0.618
_NNLS_ITERATIONS, _NNLS_TOLERANCE = 1000, 1e-3


class BoundedBand:
    """One band's balls.

    Attributes:
        norms: those of the blocks' residuals at the last `inspect`: the paper's μ.
        adapted_at: the iteration at which each bound last changed: its p.
    """

    misfit: Misfit
    norms: Double

    def __init__(self, problem: Problem, index: int) -> None:
        self.samples, self.gridder = problem.bands[index], problem.gridders[index]
        self.fit = L2Balls(self.gridder, self.samples)
        self._meter = (
            StoredNoise(self.samples)
            if self.samples.reduction
            else NoiseMeter(problem.grid, self.samples)
        )
        weight = self.samples.weight.astype(float)
        self.norm = squared_norm(self.gridder, weight, problem.grid.shape, self.samples.crew)
        self.adapted_at = np.zeros(len(self.samples.blocks))
        self._factors = np.ones(len(self.samples.blocks))
        self.report = np.zeros((len(self.samples.blocks), len(REPORT)))

    def state(self) -> Iterator[Patch]:
        yield Patch("adapted_at", (0,), self.adapted_at)
        yield Patch("block_factors", (0,), self._factors)

    def inspect(self, model: Single) -> None:
        """Blocks share uv cells, so their noise is told apart with the levels found last time."""
        samples, factors = self.samples, self._factors.copy()
        weight = samples.weight * samples.blocks.spread(factors.astype(np.float32))
        found = self._meter.measure(self.gridder.residual(samples.vis, model), weight)
        names = ("total", "scatter", "weight")
        self.misfit = replace(found, **{name: getattr(found, name) / factors for name in names})
        self._factors[:] = self.misfit.band_scatter / self._pooled_variances()
        self.norms = np.sqrt(self.misfit.total * self.misfit.counts)
        self.report[...] = self.misfit.report(np.ones(len(self.norms)))

    def _pooled_variances(self) -> Double:
        freedom, logs = self.misfit.freedom, np.log(self.misfit.scatter)
        return np.exp(
            (freedom * logs + POOLED * np.log(self.misfit.band_scatter)) / (freedom + POOLED)
        )

    def bound_by_noise(self, variance: float | None) -> None:
        """Set the bounds from a given `variance`, or else from the measured one."""
        variances = variance or self._pooled_variances()
        freedom = np.inf if variance else self.misfit.freedom
        self.fit.bounds[:] = noise_bound(variances, self.misfit.counts, freedom)

    def bound_by(self, model: Single) -> None:
        self.inspect(model)
        self.fit.bounds[:] = self.norms

    def adapt(self, iteration: int) -> int:
        """Do steps 7 to 10, given that the model has stopped moving; return the bounds changed."""
        bounds = self.fit.bounds
        is_due = iteration - self.adapted_at >= _PATIENCE
        is_due &= np.abs(self.norms - bounds) > _DEAD_BAND * bounds
        bounds[is_due] += _SHARE * (self.norms - bounds)[is_due]
        self.adapted_at[is_due] = iteration
        return int(is_due.sum())

    def non_negative_fit(self) -> Single:
        """Return the least-squares image that is nowhere negative, by FISTA."""
        samples, pace, before = self.samples, 1.0, np.inf
        model = ahead = np.zeros(self.gridder.grid.shape, np.float32)
        for _ in range(_NNLS_ITERATIONS):
            residual = self.gridder.residual(samples.vis, ahead)
            if abs(before - (misfit := samples.chi_square(residual))) <= _NNLS_TOLERANCE * misfit:
                break
            slope = samples.crew.sum_image(
                self.gridder.image((samples.weight * residual).__getitem__)
            )
            new, faster = (
                np.maximum(ahead + slope / self.norm, 0),
                (1 + (1 + 4 * pace**2) ** 0.5) / 2,
            )
            model, ahead, pace, before = (
                new,
                new + (pace - 1) / faster * (new - model),
                faster,
                misfit,
            )
        return model
