"""Telling the channels that hold only continuum, from dirty images of bins of channels."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations, takewhile

import numpy as np
from numpy.typing import NDArray

from pfb_faceted.core.geometry import Float32Array, Float64Array
from pfb_faceted.core.threads import Threads
from pfb_faceted.solvers.lines.detection import robust_rms, threshold_for
from pfb_faceted.solvers.lines.scales import Scale, spatial_scales, spectral_scales

# At least this share of the bins is tried for the continuum, whatever they hold.
_LEAST_SHARE = 0.25
# A bin with under this share of the usual weight is not.
_THIN = 0.5
_REFITS = 3
_GROUPS = 16
# A faint line is sought in up to so many bins together, and in no more than an eighth of all.
_WIDEST = 4
# A bin with absorption counts as this many with emission. Observers centre their lines, so a line
# in the first or last bin counts as one in this share of all the bins more.
_RARITY_OF_ABSORPTION = 1.25
_RARITY_AT_END = 1 / 8
# The flank of a wide line is straight too, but far steeper than any continuum. From the middle bin
# to the last, the bandpass may change a continuum by this share. The spectral index and the moving
# sidelobes may change it by this many times the change in ln ν, as a share of its peak.
_BANDPASS = 0.1
_STEEPEST = 10
# A straight line that is steeper counts as a line in this share of the bins.
_RARITY_OF_STEEPNESS = 1 / 2


@dataclass(frozen=True)
class Verdict:
    """What the bins hold.

    Attributes:
        is_free: (bin,) those to fit the continuum to.
        line_sizes: (bin,) the number of voxels in which a line is seen.
        continuum: its peak over the noise of all the free bins together; zero if there is none.
        line_left: the peak of any line in the quietest bins, in that unit; zero if there is none.
    """

    is_free: NDArray[np.bool_]
    line_sizes: Float64Array
    continuum: float
    line_left: float


def judge(
    images: Float32Array, weights: Float64Array, beam: float, span: float, threads: Threads
) -> Verdict:
    """Compare each bin with a straight line through each pixel's spectrum.

    Args:
        images: (bin, y, x) dirty images, evenly spaced in frequency.
        weights: (bin,) their inverse variances, up to a factor; zero for a bin without data.
        beam: the standard deviation of a Gaussian like their beam, in pixels.
        span: their range of frequencies over the middle one.
    """
    has_data = weights > 0
    if has_data.sum() < 3:
        return Verdict(has_data, np.zeros(len(weights)), 0.0, 0.0)
    is_sound = weights >= _THIN * np.median(weights[has_data])
    fit = _SpectralFit(weights, span, has_slope=_may_slope(images, is_sound, span))
    deviations = np.empty_like(images)
    fit.deviate(images, is_sound, deviations)
    is_free = _consensus(images, deviations, fit, is_sound, beam, threads)
    for _ in range(_REFITS):
        fit.deviate(images, is_free, deviations)
        scores, sizes, noises = _scores(deviations, is_sound, beam, threads)
        before = is_free
        is_free = _quietest(scores, is_sound)
        if np.array_equal(before, is_free):
            break
    worst = float(scores[is_free].max())
    line_left = worst * threshold_for(images) * is_free.sum() ** 0.5 if worst > 1 else 0.0
    # A few bins without a line make a better continuum than some more with one.
    is_clear = is_free & (scores <= 1)
    if is_clear.sum() >= max(is_free.sum() / 2, 2):
        is_free = is_clear
    free_weights = (weights * is_free / (weights @ is_free)).astype(np.float32)
    mean = np.tensordot(free_weights, images, 1)[None] * np.float32((weights @ is_free) ** 0.5)
    peak = max(
        float(np.abs(scale.cubes[0]).max()) / noises[scale.zoom]
        for scale in spatial_scales([mean], beam, threads)
    )
    return Verdict(is_free, sizes, peak if peak > threshold_for(mean) else 0.0, float(line_left))


def _may_slope(images: Float32Array, is_sound: NDArray[np.bool_], span: float) -> bool:
    """Tell whether any continuum is bright enough for its slope to reach a bin's noise.

    Otherwise a slope could only follow the flank of a faint line.
    """
    peaks = np.maximum(images.max(axis=(1, 2)), -images.min(axis=(1, 2)))
    peak = np.quantile(peaks[is_sound], _LEAST_SHARE)
    return bool((_BANDPASS + _STEEPEST * span / 2) * peak > _quiet_rms(images, is_sound))


@dataclass(frozen=True)
class _SpectralFit:
    """A straight line, or else a constant, through some bins of each pixel's spectrum.

    Attributes:
        weights, span: as for `judge`.
    """

    weights: Float64Array
    span: float
    has_slope: bool

    def projector(self, is_used: NDArray[np.bool_]) -> Float64Array:
        """Return the (bin, bin) matrix that makes the fit to the used bins."""
        design = np.vander(np.linspace(-1, 1, len(self.weights)), 1 + self.has_slope)
        roots = np.sqrt(self.weights * is_used)
        return design @ (np.linalg.pinv(design * roots[:, None]) * roots)

    def deviate(self, images: Float32Array, is_used: NDArray[np.bool_], out: Float32Array) -> None:
        """Set `out` to the images less that fit, with the same noise in each."""
        weights = self.weights
        matrix = np.sqrt(weights)[:, None] * (np.eye(len(weights)) - self.projector(is_used))
        # The fit takes noise from the bins that it uses, and adds some to the others.
        variances = matrix**2 @ np.divide(1, weights, out=np.zeros(len(weights)), where=weights > 0)
        matrix /= np.sqrt(np.where(variances > 0.01, variances, np.inf))[:, None]
        flat = len(images), -1
        np.matmul(matrix.astype(np.float32), images.reshape(flat), out=out.reshape(flat))


def _quiet_rms(cube: Float32Array, is_sound: NDArray[np.bool_]) -> float:
    """A line's sidelobes raise the rms of its own bins, so the quieter bins give the noise."""
    spreads = np.array([robust_rms(plane) for plane in cube[is_sound]])
    return float(np.quantile(spreads[spreads > 0], _LEAST_SHARE)) if spreads.any() else 1.0


def _consensus(
    images: Float32Array,
    deviations: Float32Array,
    fit: _SpectralFit,
    is_sound: NDArray[np.bool_],
    beam: float,
    threads: Threads,
) -> NDArray[np.bool_]:
    """Return the two groups of bins whose straight line suits the most of the others.

    A median would not do: at a coarse scale a galaxy's line may fill most of the bins.
    """
    spectra = []
    totals = []
    allowances = []
    for scale in spatial_scales([deviations, images], beam, threads):
        cube, total = scale.cubes
        flat = cube.reshape(len(cube), -1)
        extremes = np.unique([flat.argmax(axis=1), flat.argmin(axis=1)])
        threshold = threshold_for(cube) * _quiet_rms(cube, is_sound)
        spectra.append(flat[:, extremes] / threshold)
        totals.append(total.reshape(flat.shape)[:, extremes])
        peak = np.abs(total.mean(axis=0)).max()
        allowances.append(np.full(len(extremes), threshold + _STEEPEST * fit.span / 2 * peak))
    whole_spectra = np.hstack(totals)
    allowance = np.concatenate(allowances)
    roots = np.sqrt(fit.weights)[:, None]
    samples = np.hstack(spectra) / np.where(roots > 0, roots, np.inf)
    sound = np.flatnonzero(is_sound)
    groups = np.array_split(sound, min(len(sound), _GROUPS))
    choices = [np.isin(np.arange(len(images)), np.r_[pair]) for pair in combinations(groups, 2)]

    def cost(is_used: NDArray[np.bool_]) -> float:
        projector = fit.projector(is_used)
        left = roots * (samples - projector @ samples)
        peaks, troughs = left[is_sound].max(axis=1), -left[is_sound].min(axis=1)
        costs = np.clip(np.maximum(peaks, troughs) - 1, 0, 1)
        costs[troughs > peaks] *= _RARITY_OF_ABSORPTION
        first, last = projector[[0, -1]] @ whole_spectra
        is_steep = np.abs(last - first) > _BANDPASS * np.abs(last + first) + 2 * allowance
        rarity = _RARITY_AT_END * (costs[0] + costs[-1]) + _RARITY_OF_STEEPNESS * is_steep.any()
        return float(costs.sum() + rarity * len(costs))

    # Where several suit all the bins, the two groups that are farthest apart come first.
    choices.sort(key=lambda is_used: -np.ptp(np.flatnonzero(is_used)))
    return min(choices, key=cost)


def _scores(
    deviations: Float32Array, is_sound: NDArray[np.bool_], beam: float, threads: Threads
) -> tuple[Float64Array, Float64Array, dict[int, float]]:
    """Return each bin's peak over the threshold, its voxels above that, and the noise by zoom.

    The bins of `deviations` that hold a line are overwritten.
    """
    count = len(deviations)
    scores = np.zeros(count)
    sizes = np.zeros(count)
    noises: dict[tuple[int, int], float] = {}

    def scales() -> Iterator[Scale]:
        widest = np.clip(count // 8, 1, _WIDEST)
        for first in spatial_scales([deviations], beam, threads):
            yield from takewhile(lambda each: each.width <= widest, spectral_scales(first))

    def add(scale: Scale, rms: Float64Array) -> None:
        (cube,) = scale.cubes
        threshold = threshold_for(cube) * rms
        peaks = np.maximum(cube.max(axis=(1, 2)), -cube.min(axis=(1, 2))) / threshold
        np.maximum(scores, peaks.repeat(scale.width)[:count], out=scores)
        for index in np.flatnonzero(peaks > 1).tolist():
            bins = slice(index * scale.width, (index + 1) * scale.width)
            sizes[bins] += np.count_nonzero(np.abs(cube[index]) > threshold[index])

    for scale in scales():
        has_data = np.logical_or.reduceat(is_sound, np.arange(0, count, scale.width))
        noises[scale.zoom, scale.width] = _quiet_rms(scale.cubes[0], has_data)
        if scale.width == 1:
            add(scale, np.full(count, noises[scale.zoom, 1]))
    # A faint line adds up over several bins, into which a bright one must not spread.
    deviations[scores > 1] = 0
    for scale in scales():
        if scale.width > 1:
            # The fit's own noise is common to the bins, so smoothing leaves more of it in some.
            spreads = np.array([robust_rms(plane) for plane in scale.cubes[0]])
            add(scale, np.maximum(spreads, noises[scale.zoom, scale.width]))
    return scores, sizes, {zoom: rms for (zoom, width), rms in noises.items() if width == 1}


def _quietest(scores: Float64Array, is_sound: np.ndarray) -> NDArray[np.bool_]:
    """Return the bins that neither hold a line nor lie beside one, or else the quietest ones."""
    padded = np.pad(scores, 1)
    with_neighbours = np.maximum(scores, np.minimum(np.maximum(padded[2:], padded[:-2]), 1.01))
    least = max(int(np.ceil(_LEAST_SHARE * is_sound.sum())), 2)
    order = np.lexsort((scores, np.where(is_sound, with_neighbours, np.inf)))
    is_free = is_sound & (with_neighbours <= 1)
    is_free[order[:least]] = True
    return is_free
