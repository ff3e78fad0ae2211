"""Data fidelity as a bound on the misfit of each data block."""

import numpy as np
from numpy.typing import NDArray

from pfb_faceted.geometry import Complex, Double, Single
from pfb_faceted.operators.gridder import Gridder
from pfb_faceted.operators.preconditioner import inverse_density, squared_norm
from pfb_faceted.samples import Samples
from pfb_faceted.terms.base import Step


class L2Balls:
    """‖√weight (Φx - y)‖ ≤ bound in each block of one band: Algorithm 2, lines 16 and 17.

    `metric` is the paper's ηU, `bounds` its ε and `dual` its v.
    """

    def __init__(self, gridder: Gridder, samples: Samples) -> None:
        self.gridder, self.samples = gridder, samples
        self.whitening = np.sqrt(samples.weight)
        density = np.concatenate(
            [
                inverse_density(gridder.grid, samples.uvw[block], np.ones(block.stop - block.start))
                for block in samples.blocks
            ]
        )
        self.metric = density / squared_norm(gridder, density * samples.weight, gridder.grid.shape)
        self.bounds = np.zeros(len(samples.blocks))
        self.dual: Complex = np.zeros(len(samples), np.complex64)

    def update(self, extrapolated: Single, pull: Single, step: Step) -> None:
        misfit = self.whitening * (self.gridder.forward(extrapolated) - self.samples.vis)
        for block, bound in zip(self.samples.blocks, self.bounds, strict=True):
            metric = step.size * self.metric[block]
            point = self.dual[block] / metric + misfit[block]
            moved = metric * (point - project_on_ball(point, metric, bound))
            self.dual[block] += step.relaxation * (moved - self.dual[block])
        self.gridder.add_adjoint(self.whitening * self.dual, pull)


def project_on_ball(
    point: NDArray[np.complexfloating], metric: Double, radius: float
) -> NDArray[np.complexfloating]:
    """Return the z with ‖z‖ ≤ radius that minimises Σ metric |z - point|².

    Outside the ball z = metric · point / (metric + λ), with the λ that puts it on the sphere.
    1 / ‖z‖ is concave and almost linear in λ, so Newton's method rises to it in a few steps.
    """
    power = np.abs(point) ** 2
    if power.sum() <= radius**2:
        return point
    if radius == 0:
        return np.zeros_like(point)
    multiplier = 0.0
    for _ in range(50):
        shares = power * (metric / (metric + multiplier)) ** 2
        excess = np.sqrt(shares.sum()) / radius - 1
        if excess < 1e-9:
            break
        multiplier += excess * shares.sum() / (shares / (metric + multiplier)).sum()
    return point * (metric / (metric + multiplier))
