"""Which voxels of a cube hold emission or absorption: smoothing and clipping, at many scales."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from pfb_faceted.core.geometry import Float32Array
from pfb_faceted.core.threads import Threads
from pfb_faceted.solvers.constants import SIDELOBE, SIGNIFICANCE, STEADY, WAKING
from pfb_faceted.solvers.lines.scales import Mask, Scale, scales_of

# A detection spreads to the neighbours above this many standard deviations.
_WINGS = 2.0
# The noise at a scale is measured, but is at most this many times the thermal noise: a cube may be
# full of emission. Channels that the correlator has smoothed raise it by up to 1.7.
_NOISIEST = 2.0


@dataclass(frozen=True)
class Detections:
    """(band, y, x) masks.

    Attributes:
        line: the voxels that hold a line, with its wings.
        absorption: those of them that must be allowed to be negative.
        peaks, troughs: the voxels that are significant by themselves.
    """

    line: Mask
    absorption: Mask
    peaks: Mask
    troughs: Mask


def robust_rms(values: Float32Array) -> float:
    """Return the rms of the noise in an array, from a sample of the values that are not zero."""
    sample = np.abs(values.ravel()[:: values.size // 20_000 | 1])
    return 1.48 * float(np.median(sample[sample > 0])) if sample.any() else 0.0


def noise_of(residual: Float32Array, thermal_noise: float) -> float:
    """Return the rms by which to judge a band's (y, x) residual image.

    Stripes from bad data count as noise. Their troughs are as deep as their peaks.
    """
    rms = robust_rms(residual)
    lesser, greater = sorted([float(residual.max()), -float(residual.min())])
    is_striped = greater < min(STEADY * lesser, WAKING * rms)
    return max(thermal_noise, rms if is_striped else 0)


def noise_at(scale: Scale, cube: Float32Array) -> float:
    """Return the rms of the noise in one of a scale's cubes."""
    return float(np.clip(robust_rms(cube), scale.thermal_noise, _NOISIEST * scale.thermal_noise))


def threshold_for(cube: Float32Array) -> float:
    """Return the standard deviations that noise seldom reaches anywhere in a cube."""
    return max(SIGNIFICANCE, float(2 * np.log(cube.size)) ** 0.5)


def detect(
    restored: Float32Array,
    residual: Float32Array,
    noise: Float32Array,
    beam: float,
    threads: Threads,
) -> Detections:
    """Find the line in (band, y, x) cubes whose thermal noise is one. `restored` is overwritten.

    Args:
        restored: the model through the beam, plus the residual.
        residual: sets the level of the sidelobes, under which nothing counts yet.
        noise, beam: as for `scales_of`.
    """
    found = Detections(*(np.zeros(restored.shape, bool) for _ in range(4)))
    for scale in scales_of([restored, residual], noise, beam, threads.map):
        sky, left = scale.cubes
        rms = noise_at(scale, left)
        threshold = threshold_for(sky) * rms
        peak = left.max(axis=(1, 2), keepdims=True)
        trough = -left.min(axis=(1, 2), keepdims=True)
        sidelobes = SIDELOBE * np.maximum(peak, trough)
        wings = np.maximum(_WINGS * rms, SIDELOBE * sidelobes)
        peaks = sky > np.maximum(threshold, sidelobes)
        if peaks.any():
            scale.spread(peaks, found.peaks)
            scale.spread(_grown(peaks, sky > wings), found.line)
        # Emission that is not yet fitted has a bowl around it, so absorption must stand out more.
        least_depth = np.maximum(threshold + rms, np.maximum(peak, trough / STEADY))
        if (trough > least_depth).any():
            troughs = left < -least_depth
            scale.spread(troughs, found.troughs)
            scale.spread(_grown(troughs, np.minimum(sky, left) < -wings), found.absorption)
        # What has been found must not spread far at the coarser scales.
        np.clip(sky, -threshold, threshold, out=sky)
        if peaks.any():
            sky[peaks] = _WINGS * rms
    np.logical_or(found.line, found.absorption, out=found.line)
    return found


def _grown(seeds: Mask, candidates: Mask) -> Mask:
    """Return the candidates that are joined to a seed, and all their neighbours."""
    bands = np.flatnonzero(seeds.any(axis=(1, 2)))
    near = slice(max(bands[0] - 4, 0), bands[-1] + 5)
    labels, count = ndimage.label(candidates[near] | seeds[near])
    is_seeded = np.zeros(count + 1, bool)
    is_seeded[labels[seeds[near]]] = True
    grown = np.zeros(seeds.shape, bool)
    grown[near] = is_seeded[labels]
    for axis in range(3):
        along = np.moveaxis(grown[near], axis, 0)
        before = along.copy(order="K")
        along[1:] |= before[:-1]
        along[:-1] |= before[1:]
    return grown
