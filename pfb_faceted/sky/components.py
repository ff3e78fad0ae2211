"""Points and elliptical Gaussians, each with one position and a spectrum in every band."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from scipy import sparse, spatial

from pfb_faceted.core.geometry import Float64Array, ImageGrid, IndexArray

# A component's row and column, then the yy, xx and xy elements of its covariance.
SHAPE_PARAMETERS = 5


class Components:
    """A table that is the same on all ranks. A plane is one Stokes parameter in one band.

    Args:
        shapes: (component, 5) positions in pixels, on the image's grid continued beyond its edges,
            and covariances in pixels². A point's is zero. `on_sphere` gives them without a grid.
        terms: (component, plane, power) total fluxes as polynomials in ν / ν̄ - 1, where ν̄ is the
            band's mean frequency; or (component, plane) for the first power alone.
        is_outside: whether each one, or all, lie beyond the image.
    """

    def __init__(
        self,
        shapes: Float64Array,
        terms: Float64Array,
        is_outside: NDArray[np.bool_] | bool = False,
    ) -> None:
        self.shapes = shapes
        self.terms = terms if terms.ndim == 3 else terms[..., None]
        self.is_outside = np.full(len(shapes), is_outside, bool)

    @classmethod
    def from_rows(
        cls, rows: Sequence[Sequence[float]], planes: int, *, is_outside: bool = False
    ) -> Self:
        """The inverse of `rows`. A source outside the image has slopes, and no other one has."""
        powers = 1 + is_outside
        table = np.reshape(rows, (-1, SHAPE_PARAMETERS + powers * planes)).astype(float)
        terms = table[:, SHAPE_PARAMETERS:].reshape(len(table), powers, planes)
        return cls(table[:, :SHAPE_PARAMETERS], terms.mT, is_outside)

    def rows(self) -> list[list[float]]:
        """Return each component's shape, fluxes and any slopes, for a checkpoint."""
        return np.hstack([self.shapes, *self.terms.transpose(2, 0, 1)]).tolist()

    @classmethod
    def points(cls, positions: NDArray[Any], fluxes: Float64Array) -> Self:
        """Return points at (component, 2) pixels, with (component, band) fluxes."""
        shapes = np.zeros((len(positions), SHAPE_PARAMETERS))
        shapes[:, :2] = positions
        return cls(shapes, fluxes)

    @classmethod
    def on_sphere(
        cls,
        vectors: Float64Array,
        terms: Float64Array,
        is_outside: NDArray[np.bool_] | bool = False,
    ) -> Self:
        """Return components that may lie anywhere, to be predicted but not fitted.

        Args:
            vectors: (3, component, 3) their l, m and n, then their two axes' deviations as changes
                of those.
            terms, is_outside: as for the constructor.
        """
        return cls(np.hstack(list(vectors)), terms, is_outside)

    def __len__(self) -> int:
        return len(self.shapes)

    def __getitem__(self, chosen: NDArray[Any] | slice | list[int]) -> "Components":
        return Components(self.shapes[chosen], self.terms[chosen], self.is_outside[chosen])

    def __add__(self, other: "Components") -> "Components":
        powers = max(self.terms.shape[2], other.terms.shape[2])
        return Components(
            np.vstack([self.shapes, other.shapes]),
            np.vstack([self.padded_terms(powers), other.padded_terms(powers)]),
            np.append(self.is_outside, other.is_outside),
        )

    @property
    def fluxes(self) -> Float64Array:
        """The (component, plane) fluxes at the bands' mean frequencies."""
        return self.terms[..., 0]

    def padded_terms(self, powers: int) -> Float64Array:
        """Return `terms` with zeros up to so many powers."""
        return np.pad(self.terms, ((0, 0), (0, 0), (0, powers - self.terms.shape[2])))

    def with_terms(self, terms: Float64Array) -> "Components":
        """Return these components with other fluxes, given as the constructor takes them."""
        return Components(self.shapes, terms, self.is_outside)

    def in_plane(self, plane: int) -> "Components":
        """Return the table of one plane."""
        return self.with_terms(self.terms[:, [plane]])

    def on_sky(self, grid: ImageGrid) -> tuple[Float64Array, Float64Array]:
        """Return the arguments of `DirectSum`: their directions and their widths."""
        if self.shapes.shape[1] != SHAPE_PARAMETERS:
            vectors = np.array(np.hsplit(self.shapes, 3))
            return vectors[0] - [0, 0, 1], vectors[1:]
        north, east = (self.positions - np.floor_divide(grid.shape, 2)).T * [
            [grid.cell],
            [-grid.cell],
        ]
        squared = np.minimum(east**2 + north**2, 1 - 1e-9)
        n = np.sqrt(1 - squared)
        # A step of a pixel down or across, as a change of l, m and n.
        steps = grid.cell * np.array([[0 * n, 1 + 0 * n, -north / n], [0 * n - 1, 0 * n, east / n]])
        variances, axes = self.axes()
        widths = np.einsum("pic,cpa,ca->aci", steps, axes, np.sqrt(np.maximum(variances, 0)))
        return np.column_stack([east, north, -squared / (1 + n)]), widths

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
        return Components(np.hstack([self.positions, elements]), self.terms, self.is_outside)

    def within(self, widest: float) -> "Components":
        """Return these components with their variances between zero and `widest` pixels²."""
        variances, axes = self.axes()
        return self.with_axes(np.clip(variances, 0, widest), axes)


def groups_of(positions: Float64Array, distance: float) -> list[IndexArray]:
    """Return the groups that (component, 2) positions within `distance` of another form.

    There is one (group, member) array of component numbers for each size of group.
    """
    count = len(positions)
    pairs = spatial.KDTree(positions).query_pairs(distance, output_type="ndarray")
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
