"""Learning one band's weights from its residuals: by block, by track and by sample."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from pfb_faceted.core.geometry import Complex64Array, Float32Array, Float64Array
from pfb_faceted.core.state import StateSlice
from pfb_faceted.core.visibilities import Visibilities
from pfb_faceted.operators.kernels.jit import kernel
from pfb_faceted.solvers.noise.estimate import Misfit
from pfb_faceted.solvers.problem import REPORT

# The mean of an exponential variable over its geometric mean, which outliers hardly move.
_OVER_GEOMETRIC = math.exp(np.euler_gamma)
# A power is an outlier above this many times its level; noise gets there once in nine million.
OUTLYING = 16.0
# A track is distrusted above these multiples of the typical one's power, and of its coherent power.
_NOISY, MISCALIBRATED = 4.0, 8.0
# Standard deviations by which a block's level must differ from the band's to be believed.
_SIGNIFICANT = 4.0


@dataclass(frozen=True)
class BaselineScanStatistics:
    """(track,) means of weight · |residual|², without the tracks' own factors.

    Attributes:
        total: over the samples.
        coherent: of the weighted mean residual, which calibration errors dominate.
        weight: the sums of the weights, with the factors.
    """

    total: Float64Array
    coherent: Float64Array
    weight: Float64Array


class LearnedWeights:
    """The sets' weights, times a factor for each block, each track and each outlying sample.

    All the factors are exactly one for data whose weights are right up to a common factor.

    Attributes:
        weight: (sample,) as of the last `apply`.
        levels: (block,) the typical power of a residual, under the weights without the factors.
        report: `Misfit.report` of the last residual.
    """

    def __init__(self, visibilities: Visibilities) -> None:
        self.visibilities, self._offset = visibilities, visibilities.offset
        self.weight: Float32Array = visibilities.column(visibilities.weight.__getitem__, np.float32)
        self.block_factors, self.levels = (
            np.ones(len(visibilities.blocks)),
            np.zeros(len(visibilities.blocks)),
        )
        self.baseline_scan_factors = np.ones(len(visibilities.baseline_scans))
        self.report = np.zeros((len(visibilities.blocks), len(REPORT)))

    def state_slices(self) -> Iterator[StateSlice]:
        yield StateSlice("weight", (self._offset,), self.weight)
        yield StateSlice("block_factors", (0,), self.block_factors)
        yield StateSlice("block_levels", (0,), self.levels)
        yield StateSlice("report", (0, 0), self.report)
        yield StateSlice("track_factors", (0,), self.baseline_scan_factors)

    def apply(self, residual: Complex64Array, outlying: float) -> BaselineScanStatistics:
        """Set `weight`. A sample's factor caps its power at `outlying` times its level.

        That level is its block's, or its track's if higher, so that sky which the model still
        lacks is not taken for outliers.
        """
        visibilities, baseline_scans = self.visibilities, self.visibilities.baseline_scans
        logs, sums = np.zeros((len(baseline_scans), 2)), np.zeros((len(baseline_scans), 4))
        for at in visibilities.spans():
            power = visibilities.weight[at] * np.square(np.abs(residual[at]), dtype=float)
            _add_logs(baseline_scans.labels[at], np.log(np.maximum(power, 1e-300)), logs)
        logs = visibilities.band_comm.sum(logs)
        typical = _OVER_GEOMETRIC * np.exp(logs[:, 0] / np.maximum(logs[:, 1], 1))
        limits = outlying * typical, outlying * np.maximum(self.levels, 1e-300)
        for at in visibilities.spans():
            labels = baseline_scans.labels[at], visibilities.blocks.labels[at]
            factors = self.baseline_scan_factors, self.block_factors
            _weigh(
                *labels,
                residual[at],
                visibilities.weight[at],
                *limits,
                *factors,
                self.weight[at],
                sums,
            )
        real, imaginary, squares, weight = visibilities.band_comm.sum(sums).T
        coherent = (real**2 + imaginary**2) / weight
        return BaselineScanStatistics(
            squares / baseline_scans.counts, coherent, weight * self.baseline_scan_factors
        )

    def learn_blocks(self, misfit: Misfit) -> None:
        """Weigh each block by its noise and errors together, where those differ significantly."""
        self.levels[:] = np.maximum(misfit.total, misfit.variance) / self.block_factors
        logs = np.log(self.levels)
        logs -= np.average(logs, weights=misfit.counts)
        belief = 1 - _SIGNIFICANT**2 / np.maximum(logs**2 * misfit.counts, _SIGNIFICANT**2)
        self.block_factors[:] = np.exp(-belief * logs)

    def learn_baseline_scans(self, baseline_scans: BaselineScanStatistics, noise: float) -> None:
        """Weigh down the tracks that are far noisier, or far worse calibrated, than most."""
        counts = self.visibilities.baseline_scans.counts
        usual = [
            max(np.median(each), noise)
            for each in (baseline_scans.total, baseline_scans.coherent / np.log(2))
        ]
        noisy = baseline_scans.total / (usual[0] * (_NOISY + OUTLYING / counts))
        excess = np.maximum(noisy, baseline_scans.coherent / (MISCALIBRATED * usual[1]))
        # The square, because the model has absorbed part of a bad track's error.
        self.baseline_scan_factors[:] = np.maximum(excess, 1) ** -2


@kernel("void(i4[::1], f8[::1], f8[:,::1])")
def _add_logs(baseline_scans: Any, logs: Float64Array, sums: Float64Array) -> None:
    """Sum and count, leaving out the exact zeros that a correlator's dropouts give."""
    for sample, track in enumerate(baseline_scans):
        if logs[sample] > -690:
            sums[track, 0] += logs[sample]
            sums[track, 1] += 1


@kernel(
    "void(i4[::1], i4[::1], c8[::1], f4[::1], f8[::1], f8[::1], f8[::1], f8[::1], f4[::1],"
    " f8[:,::1])"
)
def _weigh(
    baseline_scans: Any,
    blocks: Any,
    residual: Complex64Array,
    given: Float32Array,
    track_limits: Float64Array,
    block_limits: Float64Array,
    baseline_scan_factors: Float64Array,
    block_factors: Float64Array,
    weight: Float32Array,
    sums: Float64Array,
) -> None:
    for sample, track in enumerate(baseline_scans):
        real, imaginary = np.float64(residual[sample].real), np.float64(residual[sample].imag)
        square, block = real**2 + imaginary**2, blocks[sample]
        limit, share = max(track_limits[track], block_limits[block]), np.float64(given[sample])
        if share * square > limit:
            share = limit / square
        share *= block_factors[block]
        weight[sample] = max(share * baseline_scan_factors[track], 1e-36)
        sums[track, 0] += share * real
        sums[track, 1] += share * imaginary
        sums[track, 2] += share * square
        sums[track, 3] += share
