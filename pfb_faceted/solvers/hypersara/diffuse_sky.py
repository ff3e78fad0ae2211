"""The diffuse cube of the default solver: on the whole image, or only where the sky has any."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from pfb_faceted.core.geometry import Box, Float32Array
from pfb_faceted.core.planes import Pieces, occupancy
from pfb_faceted.core.state import StateSlice
from pfb_faceted.operators.measurement.facet_cells import FacetCells
from pfb_faceted.solvers.components.rendering import Renderer
from pfb_faceted.solvers.constants import FIRST_SHRINKAGE
from pfb_faceted.solvers.hypersara import waking
from pfb_faceted.solvers.hypersara.band_fit import Band
from pfb_faceted.solvers.hypersara.cell_fit import CellFit
from pfb_faceted.solvers.hypersara.compact_sky import CompactSky
from pfb_faceted.solvers.hypersara.patch import Emission, Patch
from pfb_faceted.solvers.hypersara.states import MajorCycleState, PatchState, Schedule
from pfb_faceted.solvers.hypersara.step_size import settling_cycles
from pfb_faceted.solvers.problem import HyperSaraOptions, Problem

# What a patch costs whatever its size, and for each of a band's cells, as a number of its pixels.
_OVERHEAD = 100**2
_OVERHEAD_PER_CELL = 0.01


class MeasuredSky(NamedTuple):
    """The diffuse planes and the components that the last exact residual was taken of."""

    planes: Pieces
    renderer: Renderer


class DiffuseSky(ABC):
    """Every method is collective. `planes` are the (own band, y, x) model of the whole image.

    After an exact residual, a major cycle calls `note_residual`, lets the components change the
    planes, and then calls `adopt`.
    """

    patches: list[Patch]

    def __init__(
        self,
        problem: Problem,
        options: HyperSaraOptions,
        bands: Mapping[int, Band],
        state: MajorCycleState,
    ) -> None:
        self._problem = problem
        self._options = options
        self._bands = bands
        self._state = state
        self.measured: MeasuredSky | None = None

    @abstractmethod
    def planes(self) -> Float32Array:
        """Return planes that the caller may change, and that last until the next call."""

    def note_residual(self, planes: Float32Array, renderer: Renderer) -> None:
        """Note the sky whose exact residual the bands have just been given."""
        self.measured = None
        self.measured = MeasuredSky(Pieces(planes, self._problem.partition.storage), renderer)

    @abstractmethod
    def adopt(self, planes: Float32Array, compact: CompactSky, *, may_grow: bool) -> None:
        """Take the planes as the model, and give the patches' views the residual that is left."""

    def learn_schedules(self, *, extends: bool) -> None:
        """Set the cycles that the solve needs to settle, from the noise and the residual.

        Args:
            extends: whether a lower estimate of the noise may add to them.
        """
        state = self._state
        for number, schedule in enumerate(self.schedules(state.settling_cycles)):
            if schedule.age == 0:
                error = self.patches[number].model_error(self._bands)
                self._set_model_error(number, max(error, schedule.model_error))
        if state.cycles == 0 or (extends and self._needed() > state.settling_cycles):
            state.settling_cycles = self._needed()

    def hurry(self, number: int) -> None:
        """Give a bright patch that has stopped moving the steps and the cycles of a nominal one."""
        state = self._state
        self._set_model_error(number, FIRST_SHRINKAGE * state.image_noise)
        needed = max(self._needed(), state.cycles + 1)
        state.settling_cycles = min(state.settling_cycles, needed)

    @abstractmethod
    def _set_model_error(self, number: int, error: float) -> None: ...

    @abstractmethod
    def _needed(self) -> int:
        """Return the last cycle in which a patch's step has to shorten."""

    @abstractmethod
    def schedules(self, most_settling: int) -> list[Schedule]:
        """Return that of each patch, given the last cycle that may be a settling one."""

    @abstractmethod
    def state_slices(self) -> Iterator[StateSlice]: ...

    @abstractmethod
    def model_slices(self) -> Iterator[StateSlice]: ...

    @abstractmethod
    def reset(self) -> None:
        """Go back to an empty model."""


class WholeImage(DiffuseSky):
    """One patch, whose cells are those to which the components are fitted."""

    def __init__(
        self,
        problem: Problem,
        options: HyperSaraOptions,
        bands: Mapping[int, Band],
        state: MajorCycleState,
        emission: Emission,
    ) -> None:
        super().__init__(problem, options, bands, state)
        fits = {index: band.cell_fit for index, band in bands.items() if band.cell_fit}
        self._patch = Patch(problem, options, fits, state, emission)
        self.patches = [self._patch]

    def planes(self) -> Float32Array:
        return self._problem.partition.storage.copy(self._patch.planes())

    def adopt(self, planes: Float32Array, compact: CompactSky, *, may_grow: bool) -> None:
        self._patch.replace(planes)

    def _set_model_error(self, number: int, error: float) -> None:
        self._state.initial_model_error = error

    def _needed(self) -> int:
        return settling_cycles(self._state.initial_model_error, self._state.image_noise)

    def schedules(self, most_settling: int) -> list[Schedule]:
        state = self._state
        settling = min(state.settling_cycles, most_settling)
        return [Schedule(state.cycles, settling, state.initial_model_error, state.has_first_model)]

    def state_slices(self) -> Iterator[StateSlice]:
        return self._patch.state_slices()

    def model_slices(self) -> Iterator[StateSlice]:
        return self._patch.loop.model_slices()

    def reset(self) -> None:
        self._patch.loop.reset()


class Patches(DiffuseSky):
    """Boxes that appear, grow and merge as the residual asks. The sky between them is zero.

    Each fits the residual of the whole model, so they see each other only in the major cycles.
    """

    def __init__(
        self,
        problem: Problem,
        options: HyperSaraOptions,
        bands: Mapping[int, Band],
        state: MajorCycleState,
        emission: Emission,
    ) -> None:
        super().__init__(problem, options, bands, state)
        self._emission = emission
        count = len(problem.partition.own_bands)
        self._planes = problem.partition.zeros(count, *problem.grid.shape, is_sparse=True)
        self.patches = [self._new_patch(each.box) for each in self._patch_states()]
        cells = problem.total(len(band.cells.weight) for band in bands.values())
        self._overhead = _OVERHEAD + _OVERHEAD_PER_CELL * cells / problem.partition.nband
        self._squares = [-(-size // waking.SQUARE) for size in problem.grid.shape]

    def planes(self) -> Float32Array:
        for patch in self.patches:
            patch.box.view(self._planes, self._problem.grid.box)[...] = patch.planes()
        return self._planes

    def adopt(self, planes: Float32Array, compact: CompactSky, *, may_grow: bool) -> None:
        has_flux = np.zeros(self._squares)
        for plane in planes:
            has_flux += occupancy(plane, waking.SQUARE)
        if may_grow and len(planes):
            has_flux += self._emission.asked(self._bands, compact)
        self._grow(planes, self._problem.partition.comm.sum(has_flux) > 0)
        for patch in self.patches:
            own = patch.box.view(planes, self._problem.grid.box)
            patch.replace(own)
            self._average(patch, own, compact.inside.renderer)

    def _average(self, patch: Patch, planes: Float32Array, renderer: Renderer) -> None:
        """Give a patch's views the exact residual, less what has changed in its box since."""
        measured = self.measured

        def average(index: int) -> None:
            assert measured
            fit = patch.fits[index]
            view = self._bands[index].view
            assert isinstance(fit.cells, FacetCells)
            fit.view.residual, fit.term.weight[...] = fit.cells.mean(view.residual, view.natural)
            fit.view.weigh(self._bands[index].misfit.band_variance)
            change = planes[index] + renderer.change_from(measured.renderer, index, patch.box)
            measured.planes.subtract_from(change, patch.box, index)
            fit.view.subtract(change)
            # With the curvature raised alike, the gradient stays and the step is shorter.
            fit.view.residual /= np.float32(self._state.damping)

        self._problem.per_band(average)

    def _grow(self, planes: Float32Array, asked: waking.Flags) -> None:
        """Make the patches hold all the squares that are asked for."""
        problem = self._problem
        old = dict(zip((patch.box for patch in self.patches), self._patch_states(), strict=True))
        boxes = waking.boxes_for(asked, list(old), problem.grid.box, self._overhead)
        # The patches that are replaced go first, so that their memory is free for the new ones.
        kept = {patch.box: patch for patch in self.patches if patch.box in boxes}
        self.patches.clear()
        self.patches += [kept.get(box) or self._new_patch(box) for box in boxes]
        states = []
        for box in boxes:
            # What the earlier patches had to fit may not have converged yet.
            squares = sum(
                each.model_error**2 * each.box.size
                for each in old.values()
                if (each.box & box).size
            )
            has_model = problem.total([float(box.view(planes, problem.grid.box).any())])
            error = (squares / box.size) ** 0.5
            new = PatchState(
                box.top, box.bottom, box.left, box.right, self._state.cycles, error, bool(has_model)
            )
            states.append(old.get(box, new))
        self._state.patches = [list(each) for each in states]

    def _new_patch(self, box: Box) -> Patch:
        problem = self._problem
        part = problem.part(box)

        def fit(index: int) -> CellFit:
            cells = FacetCells(problem.grid, box, self._bands[index].cells)
            return CellFit(part.grid, cells, problem.nthreads)

        return Patch(part, self._options, problem.per_band(fit), self._state, self._emission)

    def _patch_states(self) -> list[PatchState]:
        return [PatchState(*row) for row in self._state.patches]

    def _set_model_error(self, number: int, error: float) -> None:
        self._state.patches[number] = list(self._patch_states()[number]._replace(model_error=error))

    def _needed(self) -> int:
        noise = self._state.image_noise
        ends = (e.born + settling_cycles(e.model_error, noise) for e in self._patch_states())
        return max([settling_cycles(0.0, noise), *ends])

    def schedules(self, most_settling: int) -> list[Schedule]:
        state = self._state
        last = min(state.settling_cycles, most_settling)
        return [
            Schedule(
                state.cycles - each.born,
                min(settling_cycles(each.model_error, state.image_noise), max(last - each.born, 0)),
                each.model_error,
                each.has_first_model,
            )
            for each in self._patch_states()
        ]

    def state_slices(self) -> Iterator[StateSlice]:
        for number, patch in enumerate(self.patches):
            yield from (each.under(f"patch/{number}") for each in patch.state_slices())

    def model_slices(self) -> Iterator[StateSlice]:
        for number, patch in enumerate(self.patches):
            yield from (each.under(f"patch/{number}") for each in patch.loop.model_slices())

    def reset(self) -> None:
        for patch in self.patches:
            patch.box.view(self._planes, self._problem.grid.box)[...] = 0
        self.patches = []
        self._state.patches = []
