"""Points and elliptical Gaussians, each with one position and a flux in every band."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from scipy import sparse, spatial

from pfb_faceted.core.geometry import Float64Array, IndexArray

# A component's row and column, then the yy, xx and xy elements of its covariance.
SHAPE_PARAMETERS = 5


@dataclass(frozen=True)
class Components:
    """The compact sources of one sub-cube. They are the same on all ranks.

    Attributes:
        shapes: (component, 5) positions in pixels, and covariances in pixels². A point's is zero.
        fluxes: (component, band) total fluxes, in the problem's unit.
    """

    shapes: Float64Array
    fluxes: Float64Array

    @classmethod
    def from_rows(cls, rows: Sequence[Sequence[float]], nband: int) -> Self:
        """The inverse of `rows`."""
        table = np.reshape(rows, (-1, SHAPE_PARAMETERS + nband)).astype(float)
        return cls(table[:, :SHAPE_PARAMETERS], table[:, SHAPE_PARAMETERS:])

    def rows(self) -> list[list[float]]:
        """Return each component's shape and fluxes, for a checkpoint."""
        return np.hstack([self.shapes, self.fluxes]).tolist()

    @classmethod
    def points(cls, positions: NDArray[Any], fluxes: Float64Array) -> Self:
        """Return points at (component, 2) pixels, with (component, band) fluxes."""
        shapes = np.zeros((len(positions), SHAPE_PARAMETERS))
        shapes[:, :2] = positions
        return cls(shapes, fluxes)

    def __len__(self) -> int:
        return len(self.shapes)

    def __getitem__(self, chosen: NDArray[Any] | slice) -> "Components":
        return Components(self.shapes[chosen], self.fluxes[chosen])

    def __add__(self, other: "Components") -> "Components":
        shapes = np.vstack([self.shapes, other.shapes])
        return Components(shapes, np.vstack([self.fluxes, other.fluxes]))

    @property
    def positions(self) -> Float64Array:
        """The (component, 2) rows and columns."""
        return self.shapes[:, :2]

    def axes(self) -> tuple[Float64Array, Float64Array]:
        """Return the variances along the minor and major axes, and those axes.

        They are (component, 2) in pixels², and (component, row or column, axis) unit vectors.
        """
        covariances = self.shapes[:, [2, 4, 4, 3]].reshape(-1, 2, 2)
        variances, axes = np.linalg.eigh(covariances)
        return variances, axes

    def with_axes(self, variances: Float64Array, axes: Float64Array) -> "Components":
        """Return these components with other covariances, given as `axes` returns them."""
        covariances = (axes * variances[:, None]) @ axes.transpose(0, 2, 1)
        elements = covariances.reshape(-1, 4)[:, [0, 3, 1]]
        return Components(np.hstack([self.positions, elements]), self.fluxes)

    def within(self, widest: float) -> "Components":
        """Return these components with their variances between zero and `widest` pixels²."""
        variances, axes = self.axes()
        return self.with_axes(np.clip(variances, 0, widest), axes)


def groups_of(components: Components, distance: float) -> list[IndexArray]:
    """Return the groups that neighbours within `distance` pixels form.

    There is one (group, member) array of component numbers for each size of group.
    """
    count = len(components)
    pairs = spatial.KDTree(components.positions).query_pairs(distance, output_type="ndarray")
    links = sparse.coo_array((np.ones(len(pairs)), pairs.T), (count, count))
    labels = sparse.csgraph.connected_components(links, directed=False)[1]
    sizes = np.bincount(labels)[labels]
    order = np.argsort(labels, kind="stable")
    return [order[sizes[order] == size].reshape(-1, size) for size in np.unique(sizes)]


def shape_slopes(frequencies: NDArray[Any]) -> NDArray[Any]:
    """Return the (5, probe) derivatives of a component's log visibilities by its shape.

    Args:
        frequencies: (2, probe) spatial frequencies down and across, in cycles per pixel.
    """
    down, across = 2j * np.pi * frequencies
    return np.array([down, across, down**2 / 2, across**2 / 2, down * across])


def envelopes(shapes: Float64Array, down: Float64Array, across: Float64Array) -> Float64Array:
    """Return the (component, …) visibility amplitudes of Gaussians of unit flux.

    Args:
        down, across: spatial frequencies in cycles per pixel, which broadcast together.
    """
    powers = np.stack(np.broadcast_arrays(down**2, across**2, 2 * down * across))
    return np.exp(-2 * np.pi**2 * np.tensordot(shapes[:, 2:], powers, 1))
