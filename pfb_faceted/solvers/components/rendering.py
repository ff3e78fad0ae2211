"""Components in a band's model image, and in its exact visibilities."""

from functools import cached_property

import numpy as np

from pfb_faceted.core.geometry import Box, Float32Array, Float64Array
from pfb_faceted.core.groups import Column
from pfb_faceted.sky.components import SHAPE_PARAMETERS, Components
from pfb_faceted.sky.sky import Sky
from pfb_faceted.solvers.components.stamps import (
    REACH,
    Stamps,
    cutouts,
    reaches_of,
    rooms_in,
    stamp_errors,
)
from pfb_faceted.solvers.constants import MOST_DIRECT
from pfb_faceted.solvers.problem import Problem


def highest_frequency(problem: Problem) -> float:
    """Return the highest spatial frequency along either axis, in cycles per pixel. Collective."""
    longest = max((each.longest[:2].max() for each in problem.operators.values()), default=0.0)
    return float(problem.partition.comm.gather(longest).max()) * problem.grid.cell


class Renderer:
    """The gridder predicts most components from their stamps.

    One whose stamp would err by more than the noise is summed directly instead, where the
    visibilities allow that. It is very bright, or the image's edge cuts it off. Only the latter
    are summed in a small change of the sky too.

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
        shape = problem.grid.shape
        of_size, of_edges = stamp_errors(components.shapes, shape, highest)
        # The horizon cuts a stamp off too.
        radii = np.hypot(*(components.positions - np.floor_divide(shape, 2)).T)
        of_edges[(radii + REACH) * problem.grid.cell > 1] = 1
        fluxes = np.abs(components.fluxes).mean(axis=1)
        errors = (of_size + of_edges) * fluxes
        worst = np.argsort(-errors, kind="stable")[:MOST_DIRECT]
        self._is_summed = np.zeros(len(components), bool)
        self._is_summed[worst] = errors[worst] > noise
        self._is_at_edge = self._is_summed & (of_edges * fluxes > noise)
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
        """Return (place, 2) pixels within REACH of all the stamps that only one of the two has."""
        rows = np.frombuffer(b"".join(sorted(self._rows ^ before._rows)))
        shapes = rows.reshape(-1, SHAPE_PARAMETERS + self._problem.partition.nband + 1)
        reaches = reaches_of(shapes)
        places = [shapes[:, :2]]
        for shape, reach in zip(shapes[reaches > REACH], reaches[reaches > REACH], strict=True):
            steps = np.arange(-reach, reach + REACH, 2 * REACH)
            places.append(shape[:2] + np.stack(np.meshgrid(steps, steps), -1).reshape(-1, 2))
        return np.vstack(places)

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
        """Return the components of `direct_in`, in one of `problem.bands`."""
        plane = self._problem.partition.own_bands[index]
        return self._components[self.direct_in(index)].in_plane(plane)

    def edge_change_from(self, before: "Renderer", index: int) -> Components:
        """Return `at_edge` less that of earlier components."""
        old = before.at_edge(index)
        return self.at_edge(index) + old.with_terms(-old.terms)

    def sky(self, index: int, diffuse: Float32Array | None = None) -> Sky:
        """Return all the components of one of `problem.bands`, plus a (y, x) plane."""
        is_summed = self._is_summed & self._problem.operators[index].is_plain
        plane = self._problem.partition.own_bands[index]
        pixels = self._drawn(self._stamps, index, ~is_summed, diffuse)
        return Sky({0: pixels}, self._components[is_summed].in_plane(plane))

    def written(self, index: int) -> Float32Array:
        """Return the (y, x) components for the model image, where they must keep to the mask."""
        problem = self._problem
        if problem.start_and_mask.mask is None:
            return self.stamped(index)
        shapes = self._components.shapes
        stamps = Stamps(shapes, problem.grid.shape, self._highest, self._rooms(index))
        return self._drawn(stamps, index, 1) * problem.allowed(index)

    def _rooms(self, index: int) -> Float64Array:
        """Return the (component, 2) pixels to which the edges and the mask narrow the stamps."""
        problem = self._problem
        positions = self._components.positions
        rooms = rooms_in(problem.grid.shape, positions)
        if problem.start_and_mask.mask is None:
            return rooms
        offsets = np.abs(np.arange(-REACH, REACH + 1))
        is_masked = cutouts((~problem.allowed(index)).astype(np.float32), positions, REACH) > 0
        distances = np.where(is_masked, np.maximum(offsets[:, None], offsets) - 0.5, REACH)
        return np.minimum(rooms, np.maximum(distances.min(axis=(1, 2), initial=REACH), 1)[:, None])

    def drawn(self, index: int) -> Float64Array:
        """Return what `restored` needs to know of the components in `written`."""
        fluxes = self._components.fluxes[:, self._problem.partition.own_bands[index]]
        highest = np.full(len(fluxes), self._highest)
        return np.column_stack([self._components.shapes, self._rooms(index), highest, fluxes])

    def completed(self, index: int, sky: Sky, spectral_index: float = 0.0) -> Sky:
        """Add what `written` lacks of the components, if all have one index within the band."""
        spectrum = [1, spectral_index]
        if not (
            self._is_summed.any() or (len(self._components) and self._problem.start_and_mask.mask)
        ):
            return sky
        own = self.sky(index)
        sky = sky.with_pixels(own.model - self.written(index), spectrum, self._noise)
        return sky.with_components(own.components.with_terms(own.components.terms * spectrum))

    def direct_in(self, index: int) -> np.ndarray:
        """Return those that are summed for the edge's sake, which needs plain uv cells."""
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
