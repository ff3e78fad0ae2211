"""The constants of the major-cycle solver. docs/method.md gives the reason for each."""

from dataclasses import dataclass, field

from pfb_faceted.solvers.hypersara.step_size import StepSchedule


@dataclass(frozen=True)
class Schedule:
    """What the major-cycle solver does, and when. Cycles count from zero.

    Attributes:
        most_cycles, iterations, tolerance: the defaults of the options with those names.
        strength: the priors' weight, over the noise of the natural dirty image.
        settling_cycles: those in which the noise and the weights are learned, and the primal
            step is shortened.
        first_reweighting: the first cycle whose model is good enough to reweight the priors.
        first_baseline_weights: the first whose residuals may weigh a baseline down. Earlier
            residuals are sky that is not yet fitted, and say nothing of the calibration.
        first_calibration_estimate: the first whose residuals measure the calibration errors.
        steady_chi2_ratio: no baseline is weighed down while χ² changes by this factor a cycle.
        relaxation: the over-relaxation of the minor cycles.
        prior_period: iterations for each update of the priors, whose duals change far more
            slowly than the data's.
        exact_gradient_below: the approximate operator's gradient suffices for any tolerance
            above this.
        min_chi2_change: a change of the model that moves χ² by less cannot be seen in the data.
        divergence_ratio: the solve has diverged when χ² is this many times its least value.
        tolerated_chi2_share: a χ² under this share of the data's own is only an oscillation,
            if cycles remain in which it can die down.
    """

    most_cycles: int = 20
    iterations: int = 24
    tolerance: float = 5e-3
    strength: float = 0.35
    settling_cycles: int = 7
    first_reweighting: int = 2
    first_baseline_weights: int = 3
    first_calibration_estimate: int = 4
    steady_chi2_ratio: float = 1.5
    relaxation: float = 1.5
    prior_period: int = 4
    exact_gradient_below: float = 1e-3
    min_chi2_change: float = 25.0
    divergence_ratio: float = 10.0
    tolerated_chi2_share: float = 1e-2
    steps: StepSchedule = field(default_factory=StepSchedule)
