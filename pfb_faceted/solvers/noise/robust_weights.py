"""Learning one band's weights from its residuals: by block, baseline-scan and visibility.

A baseline-scan is one baseline in one scan. A residual's power is weight · |residual|².
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from pfb_faceted.core.geometry import Complex64Array, Float32Array, Float64Array
from pfb_faceted.core.groups import weighted_medians
from pfb_faceted.core.state import StateSlice
from pfb_faceted.core.visibilities import Visibilities
from pfb_faceted.operators.kernels.jit import kernel
from pfb_faceted.solvers.constants import DISAGREEMENT, MARGINAL, NOISY, SIGNIFICANCE, STEADY
from pfb_faceted.solvers.noise.estimate import Misfit
from pfb_faceted.solvers.noise.rings import Rings
from pfb_faceted.solvers.problem import REPORT

# The mean of an exponential variable over its geometric mean, which outliers hardly move.
_OVER_GEOMETRIC = math.exp(np.euler_gamma)
# A visibility is an outlier above this many times the typical power, which is as rare by chance as
# SIGNIFICANCE standard deviations.
OUTLYING = -math.log(math.erfc(SIGNIFICANCE / 2**0.5) / 2)
# A baseline-scan's coherent power scatters more than its total power, so its limit is higher.
MISCALIBRATED = 2 * NOISY


def least_by_chance(count: int) -> float:
    """Return the factor that noise alone gives one of so many baseline-scans, once in 100 runs."""
    return max(math.log(100 * count) / MISCALIBRATED, 1) ** -2


@dataclass(frozen=True)
class BaselineScanStatistics:
    """The (baseline-scan,) float64 powers of a residual, without the baseline-scans' own factors.

    Attributes:
        total: the mean power of the visibilities.
        coherent: the power of the weighted mean residual, which calibration errors dominate.
        weight: the sums of the weights, with all the factors.
        model, product: Σ weight · |model|², and the complex Σ weight · model* · residual.
        factors: the baseline-scans' own.
    """

    total: Float64Array
    coherent: Float64Array
    weight: Float64Array
    model: Float64Array
    product: np.ndarray
    factors: Float64Array


class LearnedWeights:
    """The MS weights, times a factor for each block, baseline-scan and outlying visibility.

    All the factors are exactly one for data whose weights are right up to a common factor.

    Attributes:
        weight: (visibility,) float32, as of the last `apply`.
        block_factors: (block,).
        baseline_scan_factors: (baseline-scan,), at most one.
        levels: (block,) the typical power of a residual, under the weights without the factors.
        report: `Misfit.report` of the last residual.
    """

    def __init__(self, visibilities: Visibilities) -> None:
        self.visibilities = visibilities
        self._offset = visibilities.offset
        self.rings = Rings(visibilities)
        self._data_powers = visibilities.baseline_scans.sum(
            lambda at: (
                visibilities.weight[at] * np.square(np.abs(visibilities.vis[at]), dtype=float)
            )
        )
        self.weight: Float32Array = visibilities.column(visibilities.weight.__getitem__, np.float32)
        self.block_factors = np.ones(len(visibilities.blocks))
        self.levels = np.zeros(len(visibilities.blocks))
        self.baseline_scan_factors = np.ones(len(visibilities.baseline_scans))
        self.report = np.zeros((len(visibilities.blocks), len(REPORT)))

    def state_slices(self) -> Iterator[StateSlice]:
        """Yield this rank's part of the arrays that a checkpoint holds."""
        yield StateSlice("weight", (self._offset,), self.weight)
        yield StateSlice("block_factors", (0,), self.block_factors)
        yield StateSlice("block_levels", (0,), self.levels)
        yield StateSlice("report", (0, 0), self.report)
        yield StateSlice("baseline_scan_factors", (0,), self.baseline_scan_factors)

    def apply(self, residual: Complex64Array, outlying: float) -> BaselineScanStatistics:
        """Set `weight` from the factors and the outliers. Collective over the band communicator.

        Args:
            residual: (visibility,) complex64.
            outlying: a visibility is down-weighted until its power is at most this many times the
                typical one. That is its block's, or its baseline-scan's if higher, so that sky
                which the model still lacks is not taken for outliers.
        """
        visibilities = self.visibilities
        baseline_scans = visibilities.baseline_scans
        logs = np.zeros((len(baseline_scans), 2))
        sums = np.zeros((len(baseline_scans), 7))
        for at in visibilities.spans():
            power = visibilities.weight[at] * np.square(np.abs(residual[at]), dtype=float)
            _add_logs(baseline_scans.labels[at], np.log(np.maximum(power, 1e-300)), logs)
        log_sums, log_counts = visibilities.band_comm.sum(logs).T
        typical = _OVER_GEOMETRIC * np.exp(log_sums / np.maximum(log_counts, 1))
        baseline_scan_limits = outlying * typical
        block_limits = outlying * np.maximum(self.levels, 1e-300)
        for at in visibilities.spans():
            _weigh(
                baseline_scans.labels[at],
                visibilities.blocks.labels[at],
                visibilities.vis[at],
                residual[at],
                visibilities.weight[at],
                baseline_scan_limits,
                block_limits,
                self.baseline_scan_factors,
                self.block_factors,
                self.weight[at],
                sums,
            )
        real, imaginary, squares, weight, model, *product = visibilities.band_comm.sum(sums).T
        return BaselineScanStatistics(
            squares / baseline_scans.counts,
            (real**2 + imaginary**2) / weight,
            weight * self.baseline_scan_factors,
            model,
            product[0] + 1j * product[1],
            self.baseline_scan_factors.copy(),
        )

    def learn_blocks(self, misfit: Misfit) -> None:
        """Weigh each block by its noise and errors together, where those differ significantly."""
        self.levels[:], self.block_factors[:] = self._of_blocks(misfit)

    def _of_blocks(self, misfit: Misfit) -> tuple[Float64Array, Float64Array]:
        levels = np.maximum(misfit.total, misfit.variance) / self.block_factors
        logs = np.log(_levels_on_one_scale(levels, misfit.model / self.block_factors, misfit))
        logs -= np.average(logs, weights=misfit.counts)
        belief = 1 - SIGNIFICANCE**2 / np.maximum(logs**2 * misfit.counts, SIGNIFICANCE**2)
        return levels, np.exp(-belief * logs)

    def are_settled(self, misfit: Misfit, baseline_scans: BaselineScanStatistics) -> bool:
        """Tell whether learning from a residual would hardly change the noise of the image."""
        limit = np.log(STEADY) / 4
        of_blocks = np.abs(np.log(self._of_blocks(misfit)[1] / self.block_factors)).max()
        factors = self._of_baseline_scans(baseline_scans, misfit.band_variance)
        changes = np.abs(factors - self.baseline_scan_factors)
        powers = np.maximum(baseline_scans.total, baseline_scans.coherent) / misfit.band_variance
        given = baseline_scans.weight / self.baseline_scan_factors
        return bool(of_blocks < limit and np.average(changes * powers, weights=given) < 2 * limit)

    def learn_baseline_scans(self, baseline_scans: BaselineScanStatistics, noise: float) -> None:
        """Down-weight the baseline-scans that are far noisier, or far worse calibrated, than most.

        What the baselines of a length have in common may be sky that the model lacks, and is kept.

        Args:
            baseline_scans: the result of `apply`.
            noise: the power of the thermal noise, which is a floor on the typical powers.
        """
        self.baseline_scan_factors[:] = self._of_baseline_scans(baseline_scans, noise)

    def _of_baseline_scans(
        self, baseline_scans: BaselineScanStatistics, noise: float
    ) -> Float64Array:
        counts = self.visibilities.baseline_scans.counts
        # The median of an exponential distribution is ln 2 times its mean.
        coherent = baseline_scans.coherent / np.log(2)
        lacks_sky = self.rings.sky_level(coherent) > self._of_gain_errors(coherent, noise)
        typical_total, typical_coherent = (
            np.maximum(lacks_sky * self.rings.sky_level(each), max(np.median(each), noise))
            for each in (baseline_scans.total, coherent)
        )
        noisy = baseline_scans.total / (typical_total * (NOISY + OUTLYING / counts))
        miscalibrated = baseline_scans.coherent / (MISCALIBRATED * typical_coherent)
        excess = np.maximum(noisy, miscalibrated)
        # The square, because the model has absorbed part of a bad baseline-scan's error.
        return np.maximum(excess, 1) ** -2

    def _of_gain_errors(self, coherent: Float64Array, noise: float) -> Float64Array:
        """Return the most of (baseline-scan,) coherent powers that errors of the gains explain.

        Those too are greatest on the short baselines, but as the same share of the data as on the
        typical one.
        """
        excess = max(np.median(coherent) - STEADY * noise, 0)
        share = MISCALIBRATED * excess / max(np.median(self._data_powers), 1e-300)
        return min(share, DISAGREEMENT**2) * self.rings.sky_level(self._data_powers)

    def coherent_levels(self, baseline_scans: BaselineScanStatistics, noise: float) -> Float64Array:
        """Return three powers of a baseline-scan over that of the noise.

        They are the residual's on the shortest baselines and on all, and the data's on the former.
        """
        coherent = baseline_scans.coherent / np.log(2)
        signal = self._data_powers - noise * self.visibilities.baseline_scans.counts
        shortest, of_data = (self.rings.sky_level(each).max() for each in (coherent, signal))
        return np.array([shortest, np.median(coherent), of_data]) / noise


def _levels_on_one_scale(levels: Float64Array, model: Float64Array, misfit: Misfit) -> Float64Array:
    """Return the (block,) `levels`, raised where a low flux scale may be what makes a block quiet.

    A quiet block counts with the noise that it would have at the least gain that its data allow,
    beside the other blocks', and at most as a typical one. If that gain is clearly too low, the
    block would pull every flux down, and it counts for less still.

    Args:
        model: (block,) Σ weight · |model|², under the weights of `levels`.
    """
    together = np.zeros(len(levels), np.intp)
    typical = weighted_medians(together, levels, misfit.counts)[0]
    is_quiet = levels < typical
    precisions = 2 * model / levels + 1e-300
    of_others = np.where(is_quiet, 0, precisions)
    reference = max(weighted_medians(together, misfit.gain, of_others)[0], DISAGREEMENT)
    gains = misfit.gain / reference
    errors = np.sqrt(1 / precisions + 1 / of_others.sum()) / reference
    disagreement = np.abs(gains - 1) / np.maximum(SIGNIFICANCE * errors, DISAGREEMENT)
    least = np.clip(gains - MARGINAL * errors, 1e-100, 1)
    raised = np.where(disagreement > 1, typical, np.minimum(levels / least**2, typical))
    is_weak = (disagreement > 1) & (gains < 1) & (STEADY * levels < typical)
    return np.where(is_quiet, np.where(is_weak, typical * disagreement**2, raised), levels)


@kernel("void(i4[::1], f8[::1], f8[:,::1])")
def _add_logs(baseline_scans: Any, logs: Float64Array, sums: Float64Array) -> None:
    """Add the sum and the count of (visibility,) log powers to the (baseline-scan, 2) `sums`.

    The exact zeros of a correlator's dropouts, which arrive as log(1e-300), are left out.
    """
    for sample, track in enumerate(baseline_scans):
        if logs[sample] > -690:
            sums[track, 0] += logs[sample]
            sums[track, 1] += 1


@kernel(
    "void(i4[::1], i4[::1], c8[::1], c8[::1], f4[::1], f8[::1], f8[::1], f8[::1], f8[::1],"
    " f4[::1], f8[:,::1])"
)
def _weigh(
    baseline_scans: Any,
    blocks: Any,
    data: Complex64Array,
    residual: Complex64Array,
    given: Float32Array,
    track_limits: Float64Array,
    block_limits: Float64Array,
    baseline_scan_factors: Float64Array,
    block_factors: Float64Array,
    weight: Float32Array,
    sums: Float64Array,
) -> None:
    """Set the (visibility,) `weight` from the `given` MS weights, the limits and the factors.

    The columns of the (baseline-scan, 7) `sums` gain the two parts of Σ w r, Σ w |r|², Σ w,
    Σ w |m|² and the two parts of Σ w m* r. Here r is the residual, m the model, and w the weight
    without the baseline-scan's factor.
    """
    for sample, track in enumerate(baseline_scans):
        real = np.float64(residual[sample].real)
        imaginary = np.float64(residual[sample].imag)
        square = real**2 + imaginary**2
        block = blocks[sample]
        limit = max(track_limits[track], block_limits[block])
        share = np.float64(given[sample])
        if share * square > limit:
            share = limit / square
        share *= block_factors[block]
        weight[sample] = max(share * baseline_scan_factors[track], 1e-36)
        sums[track, 0] += share * real
        sums[track, 1] += share * imaginary
        sums[track, 2] += share * square
        sums[track, 3] += share
        model_real = data[sample].real - real
        model_imaginary = data[sample].imag - imaginary
        sums[track, 4] += share * (model_real**2 + model_imaginary**2)
        sums[track, 5] += share * (model_real * real + model_imaginary * imaginary)
        sums[track, 6] += share * (model_real * imaginary - model_imaginary * real)
