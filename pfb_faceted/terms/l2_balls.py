"""Data fidelity as a bound on the misfit of each data block."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from pfb_faceted.core.geometry import Complex64Array, Float32Array, Float64Array
from pfb_faceted.core.groups import Groups
from pfb_faceted.core.state import StateSlice
from pfb_faceted.core.visibilities import Visibilities
from pfb_faceted.operators.measurement.gridder import ACCURACY
from pfb_faceted.operators.measurement.operator import Operator
from pfb_faceted.operators.measurement.preconditioner import block_inverse_density, squared_norm
from pfb_faceted.terms.base import Step


class L2Balls:
    """‖√weight (Φx - y)‖ ≤ bound in each block of one band: Algorithm 2, lines 16 and 17.

    `metric` is the paper's ηU, `bounds` its ε and `dual` its v.
    """

    def __init__(self, operator: Operator, visibilities: Visibilities) -> None:
        self.operator = operator.at(ACCURACY)
        self.visibilities = visibilities
        self.whitening = np.sqrt(visibilities.weight)
        density = block_inverse_density(operator.grid, visibilities)
        norm = squared_norm(
            self.operator,
            density * visibilities.weight,
            operator.grid.shape,
            visibilities.band_comm,
        )
        self.metric = density / norm
        self.bounds = np.zeros(len(visibilities.blocks))
        self.dual: Complex64Array = np.zeros(len(visibilities.vis), np.complex64)
        self._offset = visibilities.offset

    def update(self, extrapolated: Float32Array, gradient: Float32Array, step: Step) -> None:
        misfit = self.whitening * (self.operator.forward(extrapolated) - self.visibilities.vis)
        metric = step.size * self.metric
        point = self.dual / metric + misfit
        moved = metric * (
            point - project_on_balls(point, metric, self.bounds, self.visibilities.blocks)
        )
        self.dual += step.relaxation * (moved - self.dual)
        self.operator.add_adjoint(self.whitening * self.dual, gradient)

    def state_slices(self) -> Iterator[StateSlice]:
        yield StateSlice("dual", (self._offset,), self.dual)
        yield StateSlice("bounds", (0,), self.bounds)

    def reset(self) -> None:
        self.dual[...] = 0


def project_on_balls(
    point: NDArray[np.complexfloating], metric: Float64Array, radii: Float64Array, blocks: Groups
) -> NDArray[np.complexfloating]:
    """Return the z with ‖z‖ ≤ radius in each block that minimises Σ metric |z - point|².

    `point` and `metric` are (visibility,), and `radii` is (block,).

    Outside a ball z = metric · point / (metric + λ), with the λ that puts it on the sphere.
    1 / ‖z‖ is concave and almost linear in λ, so Newton's method rises to it in a few steps.
    """
    power = np.abs(point) ** 2
    multipliers = np.zeros(len(blocks))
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
