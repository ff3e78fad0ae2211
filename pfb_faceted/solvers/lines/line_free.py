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

# At least this share of the bins is tried for the continuum, unless one line leaves fewer. Even
# then it takes two at each end to show that the line has ended.
LEAST_SHARE = 0.25
_FEWEST = 4
# A bin with under this share of the usual weight is not.
THIN = 0.5
_REFITS = 3
_GROUPS = 16
# A faint line is sought in up to so many bins together, and in no more than an eighth of all.
_WIDEST = 4
# A bin with absorption counts as this many with emission.
_RARITY_OF_ABSORPTION = 1.25
# The flank of a wide line is straight too, but far steeper than any continuum. From the middle bin
# to the last, the bandpass may change a continuum by this share. The spectral index and the moving
# sidelobes may change it by this many times the change in ln ν, as a share of its peak.
BANDPASS = 0.1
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
    is_sound = weights >= THIN * np.median(weights[has_data])
    fit = _SpectralFit(weights, span, has_slope=_may_slope(images, is_sound, span))
    deviations = np.empty_like(images)
    fit.deviate(images, is_sound, deviations)
    is_free, room = _consensus(images, deviations, fit, is_sound, beam, threads)
    usual = max(int(np.ceil(LEAST_SHARE * is_sound.sum())), 2)
    least = min(usual, max(room, _FEWEST))
    quiet_share = LEAST_SHARE if least == usual else least / 2 / is_sound.sum()
    for _ in range(_REFITS):
        fit.deviate(images, is_free, deviations)
        scores, sizes, noises = _scores(deviations, is_sound, quiet_share, beam, threads)
        before = is_free
        is_free = _quietest(scores, is_sound, least)
        if np.array_equal(before, is_free):
            break
    worst = float(scores[is_free].max())
    line_left = worst * threshold_for(images) * is_free.sum() ** 0.5 if worst > 1 else 0.0
    # A few bins without a line make a better continuum than some more with one.
    is_clear = is_free & (scores <= 1)
    if is_clear.sum() >= max(is_free.sum() / 2, 2):
        is_free = is_clear

    def mean_of(is_used: NDArray[np.bool_]) -> Float32Array:
        """Return the (1, y, x) mean of some bins, in the unit of the free ones' noise."""
        factors = weights * is_used / (weights @ is_used) * (weights @ is_free) ** 0.5
        return np.tensordot(factors.astype(np.float32), images, 1)[None]

    def peak_of(image: Float32Array) -> float:
        scales = spatial_scales([image], beam, threads)
        return max(float(np.abs(each.cubes[0]).max()) / noises[each.zoom] for each in scales)

    mean = mean_of(is_free)
    peak = peak_of(mean)
    if peak <= threshold_for(mean):
        return Verdict(is_free, sizes, 0.0, float(line_left))
    has_ended = not line_left and is_free[is_sound][[0, -1]].all()
    if least < usual and not has_ended:
        # The wings of a line that never ends look like the line itself, and are no continuum.
        line = mean_of(is_sound) - mean
        share = float(np.clip(np.vdot(mean, line) / (np.vdot(line, line) or np.inf), 0, 1))
        peak = peak_of(mean - share * line) / (1 + share)
        wings = share * peak_of(line)
        line_left = max(line_left, wings * (wings > threshold_for(mean)))
    return Verdict(is_free, sizes, peak, float(line_left))


def _may_slope(images: Float32Array, is_sound: NDArray[np.bool_], span: float) -> bool:
    """Tell whether any continuum is bright enough for its slope to reach a bin's noise.

    Otherwise a slope could only follow the flank of a faint line.
    """
    peaks = np.maximum(images.max(axis=(1, 2)), -images.min(axis=(1, 2)))
    peak = np.quantile(peaks[is_sound], LEAST_SHARE)
    return bool((BANDPASS + _STEEPEST * span / 2) * peak > _quiet_rms(images, is_sound))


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


def _quiet_rms(
    cube: Float32Array, is_sound: NDArray[np.bool_], share: float = LEAST_SHARE
) -> float:
    """A line's sidelobes raise the rms of its own bins, so the quieter bins give the noise."""
    spreads = np.array([robust_rms(plane) for plane in cube[is_sound]])
    return float(np.quantile(spreads[spreads > 0], share)) if spreads.any() else 1.0


def _consensus(
    images: Float32Array,
    deviations: Float32Array,
    fit: _SpectralFit,
    is_sound: NDArray[np.bool_],
    beam: float,
    threads: Threads,
) -> tuple[NDArray[np.bool_], int]:
    """Return the two groups of bins whose straight line suits the most of the others.

    A median would not do: at a coarse scale a galaxy's line may fill most of the bins.

    Returns:
        Their (bin,) mask, and the bins that are free of lines at the place that has the fewest.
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

    def left_by(projector: Float64Array) -> Float64Array:
        return np.asarray(roots * (samples - projector @ samples))[is_sound]

    def cost(is_used: NDArray[np.bool_]) -> float:
        projector = fit.projector(is_used)
        left = left_by(projector)
        peaks, troughs = left.max(axis=1), -left.min(axis=1)
        costs = np.clip(np.maximum(peaks, troughs) - 1, 0, 1)
        costs[troughs > peaks] *= _RARITY_OF_ABSORPTION
        # Observers centre their lines, so what is alike at both ends of a spectrum is its baseline.
        ends = left[[0, -1]]
        at_both_ends = np.clip(max(ends.min(axis=0).max(), -ends.max(axis=0).min()) - 1, 0, 1)
        first, last = projector[[0, -1]] @ whole_spectra
        is_steep = np.abs(last - first) > BANDPASS * np.abs(last + first) + 2 * allowance
        rarity = at_both_ends + _RARITY_OF_STEEPNESS * is_steep.any()
        return float(costs.sum() + rarity * len(costs))

    # Where several suit all the bins, the two groups that are farthest apart come first.
    choices.sort(key=lambda is_used: -np.ptp(np.flatnonzero(is_used)))
    best = min(choices, key=cost)
    return best, int(np.sum(np.abs(left_by(fit.projector(best))) <= 1, axis=0).min())


def _scores(
    deviations: Float32Array,
    is_sound: NDArray[np.bool_],
    quiet_share: float,
    beam: float,
    threads: Threads,
) -> tuple[Float64Array, Float64Array, dict[int, float]]:
    """Return each bin's peak over the threshold, its voxels above that, and the noise by zoom.

    The bins of `deviations` that hold a line are overwritten.

    Args:
        quiet_share: that of the bins that may be taken to hold no line's sidelobes.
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
        noises[scale.zoom, scale.width] = _quiet_rms(scale.cubes[0], has_data, quiet_share)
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


def _quietest(scores: Float64Array, is_sound: np.ndarray, least: int) -> NDArray[np.bool_]:
    """Return the bins that neither hold a line nor lie beside one, and the `least` quietest."""
    padded = np.pad(scores, 1)
    with_neighbours = np.maximum(scores, np.minimum(np.maximum(padded[2:], padded[:-2]), 1.01))
    order = np.lexsort((scores, np.where(is_sound, with_neighbours, np.inf)))
    is_free = is_sound & (with_neighbours <= 1)
    is_free[order[:least]] = True
    return is_free
