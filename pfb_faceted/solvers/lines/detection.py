"""Which voxels of a cube hold emission or absorption: smoothing and clipping, at many scales."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from pfb_faceted.core.geometry import Float32Array, Float64Array
from pfb_faceted.core.threads import Threads
from pfb_faceted.solvers.constants import NOISY, SIGNIFICANCE, STEADY, WAKING
from pfb_faceted.solvers.lines.scales import Mask, Scale, spatial_scales, spectral_scales

# A peak of this many times an image's rms is a source. Sidelobes and bad data have far higher peaks
# than noise of the same rms, but not so high.
SOURCE_CONTRAST = 2 * SIGNIFICANCE
# A detection spreads to the neighbours above this many standard deviations, as far as this many
# deviations of the beam.
_WINGS = 2.0
_REACH = 1.5
# Sidelobes add up, so they count as this many times the PSF's, up to this share of the peak.
_CAUTION = 1.3
_HIGHEST = 0.7


@dataclass(frozen=True)
class Instrument:
    """What makes a false detection.

    Attributes:
        noise: (draw, y, x) draws of the noise of one band, whose rms is one.
        psf: the (y, x) response to a point.
        beam: the standard deviation of a Gaussian like its main lobe, in pixels.
        common_variance: that of the noise which all bands share, from the continuum's subtraction.
    """

    noise: Float32Array
    psf: Float32Array
    beam: float
    common_variance: float


@dataclass
class Detections:
    """(band, y, x) masks.

    Attributes:
        line: the voxels that hold a line, with its wings.
        absorption: those of them that must be allowed to be negative.
        peaks, troughs: the voxels that are significant by themselves.
        within_emission: those around troughs that emission hides; `detect` leaves it empty.
        is_limited: whether sidelobes, rather than noise, set the limit somewhere.
    """

    line: Mask
    absorption: Mask
    peaks: Mask
    troughs: Mask
    within_emission: Mask
    is_limited: bool = False


def robust_rms(values: Float32Array) -> float:
    """Return the rms of the noise in an array of any shape and unit, leaving out its zeros."""
    sample = np.abs(values.ravel()[:: values.size // 10_000 | 1])
    sample = np.sort(sample[sample > 0])
    return 1.48 * float(sample[len(sample) // 2]) if len(sample) else 0.0


def noise_of(residual: Float32Array, thermal_noise: float) -> float:
    """Return the rms by which to judge a band's (y, x) residual. All three have one unit.

    Stripes from bad data count as noise. Their troughs are as deep as their peaks.
    """
    rms = robust_rms(residual)
    lesser, greater = sorted([float(residual.max()), -float(residual.min())])
    is_striped = greater < min(STEADY * lesser, WAKING * rms)
    return max(thermal_noise, rms if is_striped else 0)


def contrast_of(residual: Float32Array) -> float:
    """Return the greatest peak or trough of a (y, x) image, over its rms."""
    return float(np.abs(residual).max()) / (robust_rms(residual) or np.inf)


def threshold_for(cube: Float32Array) -> float:
    """Return the standard deviations that noise seldom reaches anywhere in a (…, y, x) cube."""
    return max(SIGNIFICANCE, float(2 * np.log(10 * cube.size)) ** 0.5)


def detect(
    restored: Float32Array, residual: Float32Array, instrument: Instrument, threads: Threads
) -> Detections:
    """Find the line in (band, y, x) cubes whose thermal noise is one. `restored` is overwritten.

    Args:
        restored: the model through the beam, plus the residual.
        residual: sets the level of the sidelobes, under which nothing counts yet.
    """
    line, absorption, peaks, troughs, hidden = (np.zeros(restored.shape, bool) for _ in range(5))
    found = Detections(line, absorption, peaks, troughs, hidden)
    beam = instrument.beam
    psfs = spatial_scales([instrument.psf[None]], beam, threads)
    # An extended source has the sidelobes of a coarse scale at every scale.
    sidelobe = min(_CAUTION * max(_highest_sidelobe(each.cubes[0][0]) for each in psfs), _HIGHEST)
    for first in spatial_scales([restored, residual, instrument.noise], beam, threads):
        *cubes, noise = first.cubes
        in_one_band = float(np.sqrt(np.mean(noise**2)))
        for scale in spectral_scales(Scale(cubes, first.zoom)):
            # The noise is measured, but only up to a limit: a cube may be full of emission.
            # Channels that the correlator has smoothed raise its variance by up to three.
            greatest = (NOISY * (scale.gain**2 + instrument.common_variance)) ** 0.5
            # The continuum's subtraction adds noise to the line's bands, and takes it from its own.
            spreads = np.array([robust_rms(plane) for plane in scale.cubes[1]]) / in_one_band
            rms = np.clip(np.maximum(spreads, np.median(spreads)), scale.gain, greatest)
            _detect_at(scale, in_one_band * rms[:, None, None], sidelobe, beam / scale.zoom, found)
    np.logical_or(found.line, found.absorption, out=found.line)
    return found


def emission_in(cube: Float32Array, beam: float, least: float | None, threads: Threads) -> Mask:
    """Return the voxels of a restored (band, y, x) cube that hold emission. It is overwritten.

    Args:
        cube: in units of each band's noise.
        beam: the standard deviation of a Gaussian like the beam, in pixels.
        least: the standard deviations that a detection needs; by default `threshold_for`.
    """
    mask = np.zeros(cube.shape, bool)
    for first in spatial_scales([cube], beam, threads):
        # Wider pixels would take in far more noise than line.
        if first.zoom > max(2 * beam, 2):
            break
        for scale in spectral_scales(first):
            (sky,) = scale.cubes
            spreads = np.array([robust_rms(plane) for plane in sky], np.float32)
            rms = np.minimum(np.maximum(spreads, np.median(spreads)), 1)[:, None, None]
            threshold = (least or threshold_for(sky)) * rms
            peaks = sky > threshold
            if peaks.any():
                peaks = _grown(peaks, sky > _WINGS * rms, beam / scale.zoom)
                scale.spread(peaks, mask)
            sky[peaks | (sky < -threshold)] = 0
    return mask


def _highest_sidelobe(psf: Float32Array) -> float:
    """Return the second highest summit of a (y, x) PSF, over the highest."""
    summits = np.sort(psf[psf == ndimage.maximum_filter(psf, 3)])
    return float(max(summits[-2], -psf.min()) / summits[-1]) if len(summits) > 1 else 0.0


def _detect_at(
    scale: Scale, rms: Float64Array, sidelobe: float, beam: float, found: Detections
) -> None:
    """Add what one scale shows, given the sidelobes' share of the peak.

    Args:
        rms: (band, 1, 1) its noise.
        beam: in its own pixels.
    """
    sky, left = scale.cubes
    rms = rms.astype(np.float32)
    threshold = threshold_for(sky) * rms
    peak = left.max(axis=(1, 2), keepdims=True)
    trough = -left.min(axis=(1, 2), keepdims=True)
    sidelobes = sidelobe * np.maximum(peak, trough)
    found.is_limited |= bool(np.any(sidelobes > threshold))
    wings = np.maximum(_WINGS * rms, sidelobes / _CAUTION**2)
    peaks = sky > np.maximum(threshold, sidelobes)
    if peaks.any():
        scale.spread(peaks, found.peaks)
        peaks = _grown(peaks, sky > wings, beam)
        scale.spread(peaks, found.line)
    # Emission that is not yet fitted has a bowl around it, so absorption must stand out more.
    least_depth = np.maximum(threshold + rms, np.maximum(peak, np.maximum(sidelobes, trough / 2)))
    troughs = sky < -least_depth
    scale.spread(troughs & (left < -least_depth), found.troughs)
    # Absorption that the model holds already stays.
    troughs &= (left < -least_depth) | (sky < left - threshold)
    if troughs.any():
        troughs = _grown(troughs, sky < -wings, beam)
        scale.spread(troughs, found.absorption)
    # What has been found must not spread at the coarser scales.
    sky[peaks | troughs | (np.abs(sky) > threshold)] = 0


def _grown(seeds: Mask, candidates: Mask, beam: float) -> Mask:
    """Return the seeds, the candidates that join them within a beam or so, and a margin."""
    steps = max(round(_REACH * beam), 1)
    (box,) = ndimage.find_objects(seeds.view(np.uint8))
    near = tuple(slice(max(side.start - 2 * steps, 0), side.stop + 2 * steps) for side in box)
    grown = np.zeros(seeds.shape, bool)
    part = grown[near]
    part[...] = seeds[near]
    for _ in range(steps):
        part |= _widened(part, (0, 1, 2)) & candidates[near]
    for _ in range(round(beam / 2)):
        part[...] = _widened(part, (1, 2))
    return grown


def _widened(mask: Mask, axes: tuple[int, ...]) -> Mask:
    wider = mask.copy()
    for axis in axes:
        along = np.moveaxis(wider, axis, 0)
        before = along.copy(order="K")
        along[1:] |= before[:-1]
        along[:-1] |= before[1:]
    return wider
