"""Telling the channels that hold only continuum, from dirty images of bins of channels."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from pfb_faceted.core.geometry import Float32Array, Float64Array
from pfb_faceted.core.threads import Threads, strips
from pfb_faceted.solvers.lines.detection import robust_rms, threshold_for
from pfb_faceted.solvers.lines.scales import scales_of

# At least this share of the bins serves for the continuum, whatever they hold.
_LEAST_SHARE = 0.25
_REFITS = 2
_ROWS = 16


@dataclass(frozen=True)
class Verdict:
    """What the bins hold.

    Attributes:
        is_free: (bin,) those to fit the continuum to.
        line_sizes: (bin,) the number of voxels in which a line is seen.
        continuum: its peak over the noise of all the free bins together; zero if there is none.
        line_left: the peak of any line in the free bins, in the same unit; zero if there is none.
    """

    is_free: NDArray[np.bool_]
    line_sizes: Float64Array
    continuum: float
    line_left: float


def judge(images: Float32Array, weights: Float64Array, beam: float, threads: Threads) -> Verdict:
    """Compare each bin with a straight line through each pixel's spectrum.

    Args:
        images: (bin, y, x) dirty images, evenly spaced in frequency.
        weights: (bin,) their inverse variances, up to a factor; zero for a bin without data.
        beam: the standard deviation of a Gaussian like their beam, in pixels.
    """
    has_data = weights > 0
    if has_data.sum() < 3:
        return Verdict(has_data, np.zeros(len(weights)), 0.0, 0.0)
    places = np.linspace(-1, 1, len(weights))
    terms = _median_fit(images, places, np.flatnonzero(has_data), threads)
    for _ in range(1 + _REFITS):
        deviations = np.empty_like(images)
        for plane, image, place, weight in zip(deviations, images, places, weights, strict=True):
            plane[...] = (image - terms[0] - np.float32(place) * terms[1]) * np.float32(weight**0.5)
        scores, sizes, noises = _scores(deviations, has_data, beam, threads)
        is_free = _quietest(scores, has_data)
        design = np.vander(places, 2, increasing=True) * np.sqrt(weights * is_free)[:, None]
        factors = np.linalg.pinv(design) * np.sqrt(weights * is_free)
        terms = np.tensordot(factors.astype(np.float32), images, 1)
    free_weights = (weights * is_free / (weights @ is_free)).astype(np.float32)
    mean = np.tensordot(free_weights, images, 1)[None] * np.float32((weights @ is_free) ** 0.5)
    peak = max(
        float(np.abs(scale.cubes[0]).max()) / noises[scale.zoom]
        for scale in scales_of([mean], mean, beam, threads.map)
    )
    worst = float(scores[is_free].max())
    line_left = worst * threshold_for(images) * is_free.sum() ** 0.5 if worst > 1 else 0.0
    return Verdict(is_free, sizes, peak if peak > threshold_for(mean) else 0.0, float(line_left))


def _median_fit(
    images: Float32Array, places: Float64Array, used: np.ndarray, threads: Threads
) -> Float32Array:
    """Return the (2, y, x) level and slope that most of the bins agree on."""
    terms = np.empty((2, *images.shape[1:]), np.float32)
    half = (len(used) + 1) // 2
    at = places[used].astype(np.float32)

    def fit(rows: tuple[int, int]) -> None:
        spectra = np.ascontiguousarray(np.moveaxis(images[used, slice(*rows)], 0, -1))
        rises = (spectra[..., half:] - spectra[..., :-half]) / (at[half:] - at[:-half])
        slope = _median(rises)
        terms[:, slice(*rows)] = _median(spectra - slope[..., None] * at), slope

    threads.map(fit, strips(images.shape[1], _ROWS))
    return terms


def _median(values: Float32Array) -> Float32Array:
    """NumPy sorts short rows far quicker than it takes their medians."""
    ordered = np.sort(values)
    count = values.shape[-1]
    return (ordered[..., (count - 1) // 2] + ordered[..., count // 2]) / 2


def _scores(
    deviations: Float32Array, has_data: np.ndarray, beam: float, threads: Threads
) -> tuple[Float64Array, Float64Array, dict[int, float]]:
    """Return each bin's peak over the threshold, its voxels above that, and the noise by zoom."""
    scores = np.zeros(len(deviations))
    sizes = np.zeros(len(deviations))
    noises: dict[int, float] = {}
    for scale in scales_of([deviations], deviations[:1], beam, threads.map):
        (cube,) = scale.cubes
        if scale.width > max(len(deviations) // 16, 1):
            continue
        # A line's sidelobes raise the rms of its own bins, so the quieter bins give the noise.
        spreads = np.array([robust_rms(plane) for plane in cube])
        rms = float(np.quantile(spreads[spreads > 0], _LEAST_SHARE)) if spreads.any() else 1.0
        noises.setdefault(scale.zoom, rms)
        threshold = threshold_for(cube) * rms
        peaks = np.maximum(cube.max(axis=(1, 2)), -cube.min(axis=(1, 2))) / threshold
        np.maximum(scores, peaks.repeat(scale.width)[: len(scores)], out=scores)
        for index in np.flatnonzero(peaks > 1).tolist() if scale.width == 1 else ():
            sizes[index] += np.count_nonzero(np.abs(cube[index]) > threshold)
        # A bright line must not spread into the next bins.
        np.clip(cube, -threshold / 2, threshold / 2, out=cube)
    return scores * has_data, sizes, noises


def _quietest(scores: Float64Array, has_data: np.ndarray) -> NDArray[np.bool_]:
    """Return the bins that neither hold a line nor lie beside one, or else the quietest ones."""
    padded = np.pad(scores, 1)
    with_neighbours = np.maximum(scores, np.minimum(np.maximum(padded[2:], padded[:-2]), 1.01))
    least = max(int(np.ceil(_LEAST_SHARE * has_data.sum())), 2)
    order = np.lexsort((scores, np.where(has_data, with_neighbours, np.inf)))
    is_free = has_data & (with_neighbours <= 1)
    is_free[order[:least]] = True
    return is_free
