"""The points of a checkpoint of format 1, in which each band had its own."""

from collections.abc import Iterator

import numpy as np

from pfb_faceted.core.state import StateSlice
from pfb_faceted.sky.components import Components
from pfb_faceted.solvers.problem import Problem

# Each band's array has a flux, a row and a column for so many points. Unused ones have no flux.
_SHAPE = (128, 3)


class OldPoints:
    """Room for the points, which a checkpoint fills."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._points = np.zeros((len(problem.partition.own_bands), *_SHAPE))

    def state_slices(self) -> Iterator[StateSlice]:
        for index in self._problem.bands:
            band = self._problem.partition.own_bands[index]
            yield StateSlice(f"data/{band}/points", (0, 0), self._points[index])

    def components(self) -> Components:
        """Return each point as a component with flux in its own band alone. Collective."""
        points = self._problem.partition.every_band(self._points, _SHAPE)
        bands, numbers = np.nonzero(points[..., 0] > 0)
        fluxes = np.eye(len(points))[bands] * points[bands, numbers, :1]
        return Components.points(points[bands, numbers, 1:], fluxes)
