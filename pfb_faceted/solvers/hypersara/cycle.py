"""The named state on which the steps of a major cycle work."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from pfb_faceted.core.geometry import Float32Array
from pfb_faceted.core.state import StateSlice
from pfb_faceted.solvers import constants
from pfb_faceted.solvers.hypersara.band_fit import Band
from pfb_faceted.solvers.hypersara.compact_sky import CompactSky
from pfb_faceted.solvers.hypersara.diffuse_sky import DiffuseSky, Patches, WholeImage
from pfb_faceted.solvers.hypersara.divergence import DivergenceGuard
from pfb_faceted.solvers.hypersara.learning import variance_of
from pfb_faceted.solvers.hypersara.patch import Emission, Patch
from pfb_faceted.solvers.hypersara.residuals import ResidualOptions, compute_residuals
from pfb_faceted.solvers.hypersara.states import MajorCycleState, Schedule
from pfb_faceted.solvers.noise.antenna_errors import AntennaErrors
from pfb_faceted.solvers.noise.robust_weights import OUTLYING
from pfb_faceted.solvers.problem import HyperSaraOptions, Problem

NewCompactSky = Callable[
    [Problem, Mapping[int, Band], MajorCycleState, HyperSaraOptions], CompactSky
]


class Cycle:
    """One sub-cube's data and sky. Construction and the methods are collective.

    Args:
        emission: what the diffuse pixels may hold.
        new_compact: makes the model of the components.

    Attributes:
        of_data: `problem` on the data workers alone.
        bands: the residuals, cells and weights of each of `problem.bands`.
        guard: keeps the model to go back to.
        iterations, most_cycles, tolerance: the options, or their defaults.
        planes: the (own band, y, x) diffuse sky, from an exact residual to the minor cycles; None
            in a cycle that takes no exact residual.
    """

    def __init__(
        self,
        problem: Problem,
        options: HyperSaraOptions,
        state: MajorCycleState,
        emission: Emission,
        new_compact: NewCompactSky,
    ) -> None:
        self.problem = problem
        self.options = options
        self.state = state
        self.emission = emission
        self.iterations = options.iterations or constants.ITERATIONS
        self.most_cycles = options.cycles or constants.MOST_CYCLES
        self.tolerance = options.tolerance or constants.TOLERANCE
        if not state.iterations:
            unsuited = problem.total(not each.takes_patches for each in problem.operators.values())
            state.is_sparse = emission.is_large and not (unsuited or self.is_tight)
        self.bands = problem.per_band(lambda i: Band(problem, i, is_sparse=state.is_sparse))
        kind = Patches if state.is_sparse else WholeImage
        self.diffuse: DiffuseSky = kind(problem, options, self.bands, state, emission)
        self.of_data = problem.of_data_workers()
        self.compact = new_compact(self.of_data, self.bands, state, options)
        self.guard = DivergenceGuard(
            state, self.diffuse.model_slices(), constants.DIVERGENCE, problem.partition.storage
        )
        self.planes: Float32Array | None = None
        if state.steps:
            self._prepare_to_resume()

    def _prepare_to_resume(self) -> None:
        """Set up what the interrupted major cycle had, so that a checkpoint can fill it."""
        for patch, schedule in self.scheduled().values():
            patch.set_strengths_and_step(schedule)
        if self.is_exact and self.problem.partition.band_comm.is_root:
            for band in self.bands.values():
                band.fit.offset = np.zeros(self.problem.grid.shape, np.float32)

    def state_slices(self) -> Iterator[StateSlice]:
        """Yield this rank's part of the arrays that a checkpoint holds."""
        yield from self.diffuse.state_slices()
        yield from self.problem.band_slices(self.bands)
        yield from self.guard.state_slices()

    @property
    def last_settling(self) -> int:
        """The last cycle in which the weights, the components and the patches may change."""
        return min(self.state.settling_cycles, self.most_cycles - 1)

    @property
    def is_settling(self) -> bool:
        """Whether this cycle is one of those."""
        return self.state.cycles <= self.last_settling

    @property
    def may_grow(self) -> bool:
        """Whether a patch that began now would have the time to settle."""
        has_time = self.state.cycles + constants.FIRST_REWEIGHTING < self.most_cycles
        return self.state.cycles == 0 or (self.is_settling and has_time)

    @property
    def is_tight(self) -> bool:
        """Whether the tolerance is finer than the minor cycles' operator can meet."""
        return self.tolerance < constants.EXACT_GRADIENT_BELOW

    @property
    def is_exact(self) -> bool:
        """Whether the minor cycles' gradient is corrected by the exact operator."""
        return self.is_tight and not self.is_settling

    def active(self) -> list[Patch]:
        """Return the patches that have work to do."""
        patches = enumerate(self.diffuse.patches) if self.emission.has_room else ()
        return [patch for number, patch in patches if number not in self.state.resting]

    def scheduled(self) -> dict[int, tuple[Patch, Schedule]]:
        """Return the patches that are not resting and their schedules, by number."""
        schedules = self.diffuse.schedules(self.most_cycles - 1)
        pairs = enumerate(zip(self.diffuse.patches, schedules, strict=True))
        return {number: pair for number, pair in pairs if number not in self.state.resting}

    def variance(self, index: int) -> float:
        """Return the thermal noise of one of `bands`, as the mean of weight · |noise|²."""
        return variance_of(self.problem, self.state, index)

    def chi2(self) -> float:
        """Return χ² of the last exact residuals."""
        return self.problem.total(band.chi2 for band in self.bands.values())

    def on_data_workers(self, task: Callable[[], None]) -> None:
        """Do work on whole planes, and give the other ranks what it changes in the state."""
        partition = self.problem.partition
        if partition.own_bands:
            task()
        vars(self.state).update(partition.share(vars(self.state)))

    def take_residuals(self, planes: Float32Array) -> None:
        """Give the bands the exact residuals of the components and (own band, y, x) planes."""
        self.on_data_workers(lambda: self.measure(planes))

    def measure(self, planes: Float32Array) -> None:
        """Do `take_residuals` within `on_data_workers`."""
        state = self.state
        outlying = OUTLYING if self.options.learn_weights else np.inf
        tries_slopes = self.compact.fits_slopes and self.is_settling
        errors = AntennaErrors(*state.antenna_errors)
        options = ResidualOptions(outlying, self.is_exact, errors, state.slopes, tries_slopes)
        state.slopes = compute_residuals(self.of_data, self.bands, self.compact, planes, options)
        self.diffuse.note_residual(planes, self.compact.inside.renderer)
        self.compact.inside.drift = 0.0
        state.is_residual_due = False
        state.residuals += 1
        self.problem.on_progress()


@dataclass(frozen=True)
class Step:
    """One job in a major cycle. Every rank calls its functions, in the same order.

    Attributes:
        is_due: tells whether this cycle needs it. All ranks must get the same answer.
        state_slices: yields the arrays of its own that a checkpoint is to hold.
        prepare: is called before the first iteration, when a checkpoint has filled those arrays.
        follows_divergence: whether it runs even after the solve has diverged.
    """

    name: str
    run: Callable[[Cycle], None]
    is_due: Callable[[Cycle], bool] = lambda _: True
    state_slices: Callable[[], Iterable[StateSlice]] = tuple
    prepare: Callable[[], None] = lambda: None
    follows_divergence: bool = False


def inserted(steps: Sequence[Step], step: Step, *, before: str) -> tuple[Step, ...]:
    """Return the steps with one more, just before the one of that name."""
    at = [each.name for each in steps].index(before)
    return *steps[:at], step, *steps[at:]
