"""The hand-set constants of the default solver. docs/method.md gives the reason for each.

Cycles count from zero. A beam's width is its full width at half maximum.
"""

# In standard deviations: what a component, a slope, an outlier or a change must reach to count.
SIGNIFICANCE = 5.0
# Likewise, what keeps a component, makes it elliptical, or starts flux in an empty pixel.
MARGINAL = 3.0
# The priors' weight, over the noise of the natural dirty image.
STRENGTH = 0.35

# The defaults of --iterations, --max-cycles and --tolerance.
ITERATIONS = 24
MOST_CYCLES = 25
TOLERANCE = 5e-3
# The cycles in which the components, the noise and the weights are learned, and the step shortens.
SETTLING_CYCLES = 7
# The first cycle whose model is good enough to reweight the priors. The baselines' weights follow
# one cycle later, and the estimate of the calibration errors one after that.
FIRST_REWEIGHTING = 2
# Two values of χ² within this factor are alike.
STEADY = 1.5
# The solve has diverged when χ² is this many times its least value.
DIVERGENCE = 10.0
# A χ² under this share of the data's own is only an oscillation, if cycles remain.
OSCILLATION = 1e-2
# The approximate operator's gradient suffices for any tolerance above this.
EXACT_GRADIENT_BELOW = 1e-3

# How far the over-relaxation stays under two, at which the iteration no longer converges.
RELAXATION_MARGIN = 0.5
# Iterations for each update of the priors, whose duals change far more slowly than the data's.
PRIOR_PERIOD = 4
# The two then act on different time scales, and their dual steps may be longer by these factors.
DATA_GAIN = 1.6
PRIOR_GAIN = 1.2

# The flux that the priors may take from a pixel in one iteration, over the noise and the root of
# the number of bands: in the first cycle, and from the last settling cycle on.
FIRST_SHRINKAGE = 0.5
LAST_SHRINKAGE = 0.015

# A baseline in a scan is weighed down above this multiple of the typical one's power, and a fit
# above this multiple of the noise's has not converged.
NOISY = 4.0
# Data disagree with the rest if their gain on the model is off by this much, and significantly.
DISAGREEMENT = 0.1

# The components' fit ignores baselines shorter than this share of the median one.
SHORT_BASELINES = 0.35
# The deviation of the prior on a component's variance, over the beam's variance.
WIDTH_PRIOR = 0.5
# A compact source stands this many times above the rms of its surroundings. A ridge does not.
CONTRAST = 4.0
# Peaks under this share of the highest may be its sidelobes, and wait for the next step.
SIDELOBE = 0.3
# A Gaussian that leaves this share of its peak in the residual is part of extended emission.
MISFIT = 0.03
# The most Gauss-Newton steps after an exact residual in the first search; later a quarter of it.
SEARCH_STEPS = 12

# In a large image, so many standard deviations at any scale ask for diffuse emission.
WAKING = 10.0
# A smaller image is solved whole, because boxes of it would save little.
LEAST_SPARSE_SIDE = 600

# The search outside the image reaches this many times λ / D from the phase centre.
OUTSIDE_REACH = 2.5
# The least side of its images, and the root of the number of visibilities that each takes.
SEARCH_SIDE = 256
# The most components at the image's edge that are predicted by a direct sum.
MOST_DIRECT = 32
