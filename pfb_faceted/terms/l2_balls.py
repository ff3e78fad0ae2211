"""Data fidelity as a bound on the misfit of each data block."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from pfb_faceted.geometry import Complex, Double, Single
from pfb_faceted.groups import Groups
from pfb_faceted.operators.gridder import Gridder
from pfb_faceted.operators.preconditioner import block_inverse_density, squared_norm
from pfb_faceted.samples import Samples
from pfb_faceted.state import Patch
from pfb_faceted.terms.base import Step


class L2Balls:
    """‖√weight (Φx - y)‖ ≤ bound in each block of one band: Algorithm 2, lines 16 and 17.

    `metric` is the paper's ηU, `bounds` its ε and `dual` its v.
    """

    def __init__(self, gridder: Gridder, samples: Samples) -> None:
        self.gridder, self.samples = gridder, samples
        self.whitening = np.sqrt(samples.weight)
        density = block_inverse_density(gridder.grid, samples)
        norm = squared_norm(gridder, density * samples.weight, gridder.grid.shape, samples.crew)
        self.metric = density / norm
        self.bounds = np.zeros(len(samples.blocks))
        self.dual: Complex = np.zeros(len(samples.vis), np.complex64)
        self._offset = samples.offset

    def update(self, extrapolated: Single, pull: Single, step: Step) -> None:
        misfit = self.whitening * (self.gridder.forward(extrapolated) - self.samples.vis)
        metric = step.size * self.metric
        point = self.dual / metric + misfit
        moved = metric * (point - project_on_balls(point, metric, self.bounds, self.samples.blocks))
        self.dual += step.relaxation * (moved - self.dual)
        self.gridder.add_adjoint(self.whitening * self.dual, pull)

    def state(self) -> Iterator[Patch]:
        yield Patch("dual", (self._offset,), self.dual)
        yield Patch("bounds", (0,), self.bounds)


def project_on_balls(
    point: NDArray[np.complexfloating], metric: Double, radii: Double, blocks: Groups
) -> NDArray[np.complexfloating]:
    """Return the z with ‖z‖ ≤ radius in each block that minimises Σ metric |z - point|².

    Outside a ball z = metric · point / (metric + λ), with the λ that puts it on the sphere.
    1 / ‖z‖ is concave and almost linear in λ, so Newton's method rises to it in a few steps.
    """
    power, multipliers = np.abs(point) ** 2, np.zeros(len(blocks))
    reachable = np.where(radii > 0, radii, np.inf)
    for _ in range(50):
        divisor = metric + blocks.spread(multipliers)
        shares = power * (metric / divisor) ** 2
        squares = blocks.sum(shares)
        excess = np.sqrt(squares) / reachable - 1
        if not (outside := excess >= 1e-9).any():
            break
        multipliers[outside] += (excess * squares)[outside] / blocks.sum(shares / divisor)[outside]
    return point * (metric / divisor * blocks.spread(radii > 0))
