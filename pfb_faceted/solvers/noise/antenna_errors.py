"""Measuring the errors of the antennas' gains, and counting them as noise.

An image has far more pixels than an array has measurements, so it can fit such errors with false
sky. They multiply the sky's own visibilities, and all the baselines of an antenna share them
within a scan. Sky that the model lacks has neither property. So their variance is the covariance
of the fractional residuals of baselines that have an antenna in common.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from pfb_faceted.core.geometry import Float32Array, Float64Array, ImageGrid, IndexArray
from pfb_faceted.core.groups import weighted_medians
from pfb_faceted.core.visibilities import scan_and_antennas
from pfb_faceted.solvers.constants import DISAGREEMENT, NOISY, SIGNIFICANCE, STEADY
from pfb_faceted.solvers.noise.band_data import BandData
from pfb_faceted.solvers.noise.robust_weights import OUTLYING, BaselineScanStatistics


class AntennaErrors(NamedTuple):
    """The variances of the two parts of a gain, over antennas and scans; zero unless significant.

    They are relative to the model, which has lost the coherence that the phases cost.
    """

    real: float = 0.0
    imaginary: float = 0.0

    @property
    def phase(self) -> float:
        """The rms in radians."""
        return float(np.sqrt(np.arcsinh(2 * self.imaginary) / 2))

    @property
    def amplitude(self) -> float:
        """The fractional rms, less what the phases alone give the real part."""
        return float(np.sqrt(max(self.real - self.phase**4 / 2, 0)))


class CountedErrors:
    """Those in one band's last residual. It is collective over the band communicator.

    Attributes:
        sizes: their variances.
        shares: the (baseline-scan,) thermal variances over those with the errors; or a single one.
    """

    def __init__(self, grid: ImageGrid, band: BandData) -> None:
        self._grid = grid
        self._band = band
        self._visibilities = band.visibilities
        scans, *antennas = scan_and_antennas(band.visibilities.baseline_scans.keys)
        ends = np.concatenate([scans << 16 | each for each in antennas])
        self._ends: IndexArray = np.unique(ends, return_inverse=True)[1]
        self.sizes = AntennaErrors()
        self.shares = np.ones(1)

    def learn(self, earlier: AntennaErrors) -> bool:
        """Measure them, and return whether there are any. If so, correct the band's noise.

        Args:
            earlier: those against a shallower model. They stand unless they have clearly gone.
        """
        band = self._band
        noise = band.misfit.band_variance
        self.sizes = AntennaErrors()
        if np.isfinite(noise) and not self._visibilities.reduction:
            self.sizes = self._measured(band.baseline_scans, noise)
        if sum(self.sizes) < sum(earlier) < NOISY * sum(self.sizes):
            self.sizes = earlier
        self.shares = np.ones(1)
        if any(self.sizes):
            # The uv cells mix scans and baselines, so the errors have raised their scatter.
            scale = min(self._scatter() / noise, 1)
            band.scale_noise(scale)
            self.shares = self._shares(scale * noise)
        return any(self.sizes)

    @property
    def factors(self) -> Float64Array:
        """The (baseline-scan,) factors on the solver's weights; or a single one.

        With the root of `shares`, the priors stand against each baseline's own rms. With `shares`
        itself, they would outweigh the short baselines of a resolved source. The common factor
        makes the sum of the weights give the image's noise.
        """
        roots = np.sqrt(self.shares)
        weight = self._band.baseline_scans.weight
        return roots * np.sum(weight * roots) / weight.sum()

    def weight(self) -> Float32Array:
        """Return the (visibility,) learned weights times `factors`."""
        groups = self._visibilities.baseline_scans
        learned = self._band.weights.weight
        factors = self.factors.astype(np.float32)
        return self._visibilities.column(
            lambda at: np.maximum(learned[at] * groups.spread(factors, at), 1e-36), np.float32
        )

    @property
    def chi2(self) -> float:
        """Their Σ weight · |error|², as far as an error's size is that of a small gain."""
        return (
            2 * min(sum(self.sizes), DISAGREEMENT**2) * float(self._band.baseline_scans.model.sum())
        )

    @property
    def worst_artefact(self) -> float:
        """The share of a source's peak that they seldom exceed, even where they add in phase."""
        return SIGNIFICANCE * (2 * sum(self.sizes) / (self._ends.max() + 1)) ** 0.5

    def _measured(self, statistics: BaselineScanStatistics, noise: float) -> AntennaErrors:
        """Return the errors in a residual, given the noise as the mean of weight · |noise|²."""
        model = statistics.model + 1e-300
        fractions = statistics.product / model
        levels = np.empty(len(model))
        for ring in self._band.weights.rings.members:
            # The priors, and sky that is still missing, scale all the baselines of a length alike.
            fractions[ring] -= weighted_medians(0 * ring, fractions[ring].real, model[ring])
            levels[ring] = max(np.median(model[ring] * np.abs(fractions[ring]) ** 2), noise)
        weights = np.tile(model * statistics.factors / levels, 2)
        of_noise = float(np.sum(noise * statistics.factors / levels))
        both_ends = np.concatenate([fractions, fractions.conj()])
        parts = both_ends.real, both_ends.imag
        return AntennaErrors(*(self._covariance(part, weights, of_noise) for part in parts))

    def _covariance(self, values: Float64Array, weights: Float64Array, of_noise: float) -> float:
        """Return the mean product of different (end,) values that share an antenna and a scan.

        It is zero unless it is significant, and explains most of what exceeds the noise. Sky that
        is missing looks a little alike on the baselines from one antenna to a compact core.

        Args:
            of_noise: what noise alone gives Σ weights · values².
        """
        shares = weights / (np.bincount(self._ends, weights)[self._ends] + 1e-300) ** 0.5

        def products(terms: Float64Array) -> Float64Array:
            sums, squares = (np.bincount(self._ends, e).astype(float) for e in (terms, terms**2))
            return sums**2 - squares

        sums = products(shares * values)
        norms = np.maximum(products(shares), 1e-300)
        # A few antennas that are far worse than the rest are for the learned weights.
        most = OUTLYING * np.median(np.abs(sums) / norms)
        total = np.minimum(sums, most * norms).sum()
        by_chance = np.sqrt(2 * max(products((shares * values) ** 2).sum(), 0))
        if not total > SIGNIFICANCE * by_chance > 1e-100:
            return 0.0
        variance = float(total / norms.sum())
        return variance * bool(4 * variance * weights.sum() > weights @ values**2 - of_noise)

    def _shares(self, noise: float) -> Float64Array:
        """The errors count STEADY times, since a model at their own level would still hide some."""
        statistics = self._band.baseline_scans
        power = 2 * sum(self.sizes) * statistics.model * statistics.factors * self._coherence
        return noise / (noise + STEADY**2 * power)

    def _scatter(self) -> float:
        """Return the typical weight · |residual|² that a gain on each baseline-scan would leave."""
        statistics = self._band.baseline_scans
        counts = self._visibilities.baseline_scans.counts
        explained = np.abs(statistics.product) ** 2 / (statistics.model + 1e-300)
        left = statistics.total * counts - explained
        used = np.flatnonzero((counts > 1) & (left > 0))
        if not len(used):
            return np.inf
        # On a few short baselines, a small error of the model may be far above the noise.
        variances = left[used] / special.gammaincinv(counts[used] - 1, 0.5)
        return float(weighted_medians(0 * used, variances, counts[used] - 1)[0])

    @cached_property
    def _coherence(self) -> Float64Array:
        """The (baseline-scan,) factors by which an error's power counts in the image.

        It is spread over the places in the uv plane that the image can tell apart, and adds in
        phase with that of the antenna's other baselines to the same place.
        """
        groups = self._visibilities.baseline_scans
        uvw = self._visibilities.uvw
        field = self._grid.cell * np.array(self._grid.shape[::-1])

        def mean(*axes: int) -> Float64Array:
            return (
                groups.sum(lambda at: np.prod((uvw[at][:, :2] * field)[:, axes], 1)) / groups.counts
            )

        centre = np.column_stack([mean(0), mean(1)])
        across = mean(0, 1)
        moments = np.column_stack([mean(0, 0), across, across, mean(1, 1)]).reshape(-1, 2, 2)
        variances = np.linalg.eigvalsh(moments - centre[:, None] * centre[..., None])
        pieces = np.minimum(np.sqrt(np.prod(1 + 12 * np.abs(variances), axis=1)), groups.counts)
        places = np.column_stack([self._ends, np.rint(np.vstack([centre, -centre]))])
        _, labels, fellows = np.unique(places, axis=0, return_inverse=True, return_counts=True)
        return fellows[labels].reshape(2, -1).mean(axis=0) / pieces
