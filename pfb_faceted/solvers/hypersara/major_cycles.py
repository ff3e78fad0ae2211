"""The default solver: exact major cycles around cheap primal-dual minor cycles."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

from pfb_faceted.core.geometry import Float32Array
from pfb_faceted.core.state import StateSlice
from pfb_faceted.sky.sky import Sky
from pfb_faceted.solvers.hypersara.cycle import Cycle, NewCompactSky, Step
from pfb_faceted.solvers.hypersara.intensity import Intensity
from pfb_faceted.solvers.hypersara.intensity_components import IntensityComponents
from pfb_faceted.solvers.hypersara.patch import Emission
from pfb_faceted.solvers.hypersara.states import MajorCycleState
from pfb_faceted.solvers.hypersara.steps import MINOR_CYCLES, STEPS
from pfb_faceted.solvers.problem import BandResult, HyperSaraOptions, Problem

# For the time left: a solve's exact residuals, and their share in a dense and a sparse one's time.
_USUAL_RESIDUALS = 9
_RESIDUALS_SHARE = (0.35, 0.9)


def standing_of(cycle: Cycle) -> tuple[float, str]:
    """Return the share of the expected work that is done, and a few words on the solve."""
    state = cycle.state
    cycles = min(max(cycle.last_settling + 2, state.cycles + 2), cycle.most_cycles)
    # Setting up and writing the images each cost about as much as a residual.
    of_residuals = (1 + state.residuals) / (2 + max(_USUAL_RESIDUALS, state.residuals + 1))
    share = _RESIDUALS_SHARE[state.is_sparse]
    done = share * of_residuals + (1 - share) * state.iterations / (cycle.iterations * cycles)
    if not state.history:
        return done, "cycle 1, finding the compact sources"
    return done, f"cycle {state.cycles + (state.steps > 0)}, misfit over noise {state.misfit:.4g}"


@dataclass(frozen=True)
class Scheme:
    """What a solve is made of. The defaults image Stokes I.

    Attributes:
        steps: those of a major cycle, of which one is named MINOR_CYCLES.
        emission: what the diffuse pixels may hold; `Intensity` if this is None.
        new_compact: makes the model of the components.
        standing: as `standing_of`.
    """

    steps: Sequence[Step] = STEPS
    emission: Emission | None = None
    new_compact: NewCompactSky = IntensityComponents
    standing: Callable[[Cycle], tuple[float, str]] = standing_of


class MajorCycleSolver:
    """Minimises ½ Σ_l scale_l Σ weight |Φ_l x_l - y_l|² plus the priors, under the constraint.

    The scales make the weights inverse variances that sum to one in the mean band. A minor cycle
    replaces Φ with an approximate operator on averaged visibilities. Each major cycle corrects
    those data by the exact residual, once the model has changed enough for that to matter, and
    reweights the priors. On a large image the diffuse cube exists only on patches.

    In the first cycles, while the solve settles, it also learns the weights and the noise, refits
    the components and shortens the primal step. After that, for a tight tolerance, it corrects
    the gradient too, so that the fixed point is that of the exact problem.
    """

    state_type = MajorCycleState

    def __init__(
        self,
        problem: Problem,
        options: HyperSaraOptions,
        state: MajorCycleState,
        scheme: Scheme | None = None,
    ) -> None:
        self.problem = problem
        self.state = state
        self._scheme = scheme = scheme or Scheme()
        emission = scheme.emission or Intensity(problem, options)
        self.cycle = Cycle(problem, options, state, emission, scheme.new_compact)
        self._is_prepared = False

    def advance(self) -> None:
        """Run one iteration of the minor cycles, with the steps that are due before and after."""
        state = self.state
        steps = self._scheme.steps
        for step in () if self._is_prepared else steps:
            step.prepare()
        self._is_prepared = True
        first = [step.name for step in steps].index(MINOR_CYCLES) if state.steps else 0
        for step in steps[first:]:
            if (step.follows_divergence or not state.diverged) and step.is_due(self.cycle):
                step.run(self.cycle)
            if state.steps:
                return

    def state_slices(self) -> Iterator[StateSlice]:
        yield from self.cycle.state_slices()
        for step in self._scheme.steps:
            yield from step.state_slices()

    def planes(self) -> Float32Array:
        return self.cycle.diffuse.planes()

    def result(self, index: int, plane: Float32Array) -> BandResult:
        compact = self.cycle.compact
        compact.forget_images()
        band = self.cycle.bands[index]
        renderer = compact.inside.renderer
        residual = None
        # The last residual's slope and accuracy still serve if the model has hardly changed.
        if (measured := self.cycle.diffuse.measured) and not self.state.is_residual_due:
            change = renderer.gridded(index, plane)
            change -= measured.renderer.gridded(index)
            measured.planes.subtract_from(change, self.cycle.problem.grid.box, index)
            moved = Sky({0: change}, renderer.edge_change_from(measured.renderer, index))
            residual = band.residual_after(moved, compact.outside_in(index))
        # The model takes the plane's place, so that there is never a second cube.
        plane += renderer.written(index)
        return BandResult(
            Sky({0: plane}), band.weights.weight, band.weights.report, residual=residual
        )

    @property
    def progress(self) -> float:
        return self._scheme.standing(self.cycle)[0]

    @property
    def status(self) -> str:
        return self._scheme.standing(self.cycle)[1]
