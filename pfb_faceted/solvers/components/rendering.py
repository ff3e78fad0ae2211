"""Components in a band's model image, and in its exact visibilities."""

from functools import cached_property

import numpy as np

from pfb_faceted.core.geometry import Box, Float32Array, Float64Array
from pfb_faceted.core.groups import Column
from pfb_faceted.sky.components import SHAPE_PARAMETERS, Components
from pfb_faceted.sky.sky import Sky
from pfb_faceted.solvers.components.stamps import REACH, Stamps, cutouts, edge_errors, rooms_in
from pfb_faceted.solvers.constants import MOST_DIRECT
from pfb_faceted.solvers.problem import Problem


def highest_frequency(problem: Problem) -> float:
    """Return the highest spatial frequency along either axis, in cycles per pixel. Collective."""
    longest = max((each.longest[:2].max() for each in problem.operators.values()), default=0.0)
    return float(problem.partition.comm.gather(longest).max()) * problem.grid.cell


class Renderer:
    """The gridder predicts most components from their stamps.

    A bright one whose stamp the image's edge cuts off is summed directly instead, where the
    visibilities allow that.

    Args:
        highest: `highest_frequency`.
        noise: the rms in the mean image of the bands, under which a stamp's error is harmless.
    """

    def __init__(
        self, problem: Problem, components: Components, highest: float, noise: float
    ) -> None:
        self._problem = problem
        self._components = components
        self._highest = highest
        self._noise = noise
        self._stamps = Stamps(components.shapes, problem.grid.shape, highest)
        errors = edge_errors(components.shapes, problem.grid.shape, highest)
        # So does the horizon.
        radii = np.hypot(*(components.positions - np.floor_divide(problem.grid.shape, 2)).T)
        errors[(radii + REACH) * problem.grid.cell > 1] = 1
        errors *= np.abs(components.fluxes).mean(axis=1)
        worst = np.argsort(-errors, kind="stable")[:MOST_DIRECT]
        self._is_at_edge = np.zeros(len(components), bool)
        self._is_at_edge[worst] = errors[worst] > noise
        self._uncut = uncut_stamps(components.shapes[self._is_at_edge], highest)

    def stamped(self, index: int, diffuse: Float32Array | None = None) -> Float32Array:
        """Return the (y, x) stamps of all the components in one of `problem.bands`.

        Args:
            diffuse: a (y, x) plane to add to them.
        """
        return self._drawn(self._stamps, index, 1, diffuse)

    def gridded(self, index: int, diffuse: Float32Array | None = None) -> Float32Array:
        """Do `stamped` for those components that `at_edge` leaves out."""
        return self._drawn(self._stamps, index, ~self.direct_in(index), diffuse)

    @property
    def total_fluxes(self) -> Float64Array:
        """The (band,) sums over the components."""
        return self._components.fluxes.sum(axis=0)

    def add_combination(self, factors: Float64Array, plane: Float32Array) -> None:
        """Add the sum of each band's stamps times its (band,) factor to a (y, x) plane."""
        self._stamps.add(self._components.fluxes @ factors, plane)

    def changed_since(self, before: "Renderer") -> Float64Array:
        """Return the (place, 2) positions of the components that only one of the two has."""
        rows = np.frombuffer(b"".join(sorted(self._rows ^ before._rows)))
        return rows.reshape(-1, SHAPE_PARAMETERS + self._problem.partition.nband + 1)[:, :2]

    @cached_property
    def _rows(self) -> set[bytes]:
        components = self._components
        table = np.column_stack([components.shapes, components.fluxes, self._is_at_edge])
        return {row.tobytes() for row in table}

    def change_from(self, before: "Renderer", index: int, box: Box) -> Float32Array:
        """Return these components less the earlier ones, on a box that may reach past the image.

        Those of `at_edge` are drawn whole.
        """
        plane = np.zeros(box.shape, np.float32)
        inside = box & self._problem.grid.box
        band = self._problem.partition.own_bands[index]
        for sign, each in ((1, self), (-1, before)):
            fluxes = sign * each._components.fluxes[:, band]
            is_direct = each.direct_in(index)
            each._stamps.add(fluxes * ~is_direct, inside.view(plane, box), inside)
            each._uncut.add((fluxes * is_direct)[each._is_at_edge], plane, box)
        return plane

    def at_edge(self, index: int) -> Components:
        """Return the components that are summed directly, in one of `problem.bands`."""
        plane = self._problem.partition.own_bands[index]
        return self._components[self.direct_in(index)].in_plane(plane)

    def edge_change_from(self, before: "Renderer", index: int) -> Components:
        """Return `at_edge` less that of earlier components."""
        old = before.at_edge(index)
        return self.at_edge(index) + old.with_terms(-old.terms)

    def sky(self, index: int, diffuse: Float32Array | None = None) -> Sky:
        """Return all the components of one of `problem.bands`, plus a (y, x) plane."""
        return Sky({0: self.gridded(index, diffuse)}, self.at_edge(index))

    def written(self, index: int) -> Float32Array:
        """Return the (y, x) components for the model image, where they must keep to the mask."""
        problem = self._problem
        if problem.start_and_mask.mask is None:
            return self.stamped(index)
        allowed = problem.allowed(index)
        positions = self._components.positions
        offsets = np.abs(np.arange(-REACH, REACH + 1))
        is_masked = cutouts((~allowed).astype(np.float32), positions, REACH) > 0
        distances = np.where(is_masked, np.maximum(offsets[:, None], offsets) - 0.5, REACH)
        nearest = np.maximum(distances.min(axis=(1, 2), initial=REACH), 1)
        rooms = np.minimum(rooms_in(problem.grid.shape, positions), nearest[:, None])
        stamps = Stamps(self._components.shapes, problem.grid.shape, self._highest, rooms)
        return self._drawn(stamps, index, 1) * allowed

    def completed(self, index: int, sky: Sky, spectral_index: float = 0.0) -> Sky:
        """Add what `written` lacks of the components, if all have one index within the band."""
        at_edge = self.at_edge(index)
        spectrum = [1, spectral_index]
        if len(at_edge) or (len(self._components) and self._problem.start_and_mask.mask):
            sky = sky.with_pixels(self.gridded(index) - self.written(index), spectrum, self._noise)
        return sky.with_components(at_edge.with_terms(at_edge.terms * spectrum))

    def direct_in(self, index: int) -> np.ndarray:
        """Return which components are summed directly, which only plain uv cells can follow."""
        return self._is_at_edge & self._problem.operators[index].is_plain

    def _drawn(
        self,
        stamps: Stamps,
        index: int,
        factors: np.ndarray | int,
        diffuse: Float32Array | None = None,
    ) -> Float32Array:
        plane = (
            np.zeros(self._problem.grid.shape, np.float32) if diffuse is None else diffuse.copy()
        )
        band = self._problem.partition.own_bands[index]
        stamps.add(factors * self._components.fluxes[:, band], plane)
        return plane


def uncut_stamps(shapes: Float64Array, highest: float, *, with_derivatives: bool = False) -> Stamps:
    """Return the stamps that components would have in an image without edges."""
    rooms = np.full((len(shapes), 2), float(REACH))
    return Stamps(shapes, (0, 0), highest, rooms, with_derivatives=with_derivatives)


def sum_of(*columns: Column | None) -> Column | None:
    """Return the sum of those columns that are given, or None without any."""
    given = [column for column in columns if column]
    return (lambda at: np.sum([column(at) for column in given], axis=0)) if given else None
