"""Which peaks of the residual become components, and which components do not pay for themselves."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import fft, ndimage, spatial

from pfb_faceted.core.geometry import FWHM_PER_SIGMA, Box, Float32Array, Float64Array, IndexArray
from pfb_faceted.core.planes import occupied
from pfb_faceted.sky.components import Components, groups_of
from pfb_faceted.solvers.components.lobes import Lobes
from pfb_faceted.solvers.components.stamps import WIDEST, cutouts
from pfb_faceted.solvers.constants import CONTRAST, MARGINAL, MISFIT, SIDELOBE, SIGNIFICANCE, STEADY

# The greatest variance, in pixels², of a point that is shared between the pixels on either side of
# it. Non-negative pixels can hold anything wider.
RESOLVED = 0.25
_SQUARE = 256


@dataclass(frozen=True)
class ResidualImage:
    """The mean residual image of the bands, in which a point's peak is its flux.

    Attributes:
        pixels: (y, x), and zero outside the mask.
        noise: its rms, from the thermal noise and from the sidelobes of what is not yet fitted.
        thermal_noise: the first of those alone.
        beam: the standard deviation of a round Gaussian with its beam's area, in pixels.
        shares: the (band,) weights of the mean.
        lobes: the beam's shape and sidelobes.
    """

    pixels: Float32Array
    noise: float
    thermal_noise: float
    beam: float
    shares: Float64Array
    lobes: Lobes = field(default_factory=Lobes)

    @property
    def width(self) -> float:
        """The beam's full width at half maximum, in pixels."""
        return FWHM_PER_SIGMA * self.beam

    @property
    def covariance(self) -> Float64Array:
        """The beam's (2, 2), in pixels²."""
        return self.beam**2 * self.lobes.covariance

    def reach(self, widths: float) -> int:
        """Return the pixels along either axis that so many beam widths and a pixel can span."""
        longest = np.sqrt(np.diag(self.lobes.covariance).max())
        return int(min(widths * self.width * longest + 1, max(self.pixels.shape)))

    def around(self, positions: NDArray[Any], inner: float, outer: float) -> Float32Array:
        """Return the (position, pixel) values between two radii, in beam widths."""
        return self._ring(self.pixels, positions, inner, outer)

    def _ring(
        self, pixels: Float32Array, positions: NDArray[Any], inner: float, outer: float
    ) -> Float32Array:
        reach = self.reach(outer)
        radii = self.lobes.radii(reach)
        last = min(outer * self.width + 1, radii[0, reach])
        is_ring = (radii >= min(inner * self.width, last)) & (radii <= outer * self.width + 1)
        return cutouts(pixels, positions, reach)[:, is_ring]

    def peaks_of(self, components: Components) -> Float64Array:
        """Return the (component,) magnitudes of the peaks that the components have here."""
        blurred = components.shapes[:, [2, 4, 4, 3]].reshape(-1, 2, 2) + self.covariance
        dilution = np.sqrt(np.linalg.det(blurred)) / self.beam**2
        return np.abs(components.fluxes) @ self.shares / dilution

    def surroundings(
        self, positions: NDArray[Any], peaks: NDArray[Any] | None = None
    ) -> Float64Array:
        """Return the (position,) rms in the image from one to three beam widths away.

        What a mask leaves out counts as empty sky, or a neighbour's island would fill the ring.

        Args:
            peaks: the (position,) heights of points there. The rms is without their own sidelobes,
                if that lowers it.
        """
        ones = np.broadcast_to(np.float32(1), self.pixels.shape)
        values, is_inside = (self._ring(each, positions, 1, 3) for each in (self.pixels, ones))
        squares = np.sum(values**2, axis=1)
        if peaks is not None and self.lobes.sidelobe:
            psf = self.lobes.psf
            middle = np.floor_divide([psf.shape], 2)
            own, *slopes = (self._ring(each, middle, 1, 3)[0] for each in (psf, *np.gradient(psf)))
            left = (values - np.outer(peaks, own)) * (values != 0)
            # The point lies somewhere within its pixel.
            left -= left @ np.linalg.pinv(slopes) @ slopes * (values != 0)
            squares = np.minimum(squares, np.sum(left**2, axis=1))
        return np.sqrt(squares / np.maximum(is_inside.sum(axis=1), 1))

    def left_by(self, components: Components) -> Float64Array:
        """Return the (component,) greatest magnitudes within a beam width of the components."""
        return np.abs(self.around(components.positions, 0, 1)).max(axis=1, initial=0)

    def seen(self, sky: Float32Array) -> Float32Array:
        """Return (…, y, x) fluxes through a Gaussian like the beam, whose peak is one."""
        if sky.ndim == 2 and min(sky.shape) > _SQUARE:
            return self._seen_in_squares(sky)
        return self._smoothed(sky)

    def _seen_in_squares(self, sky: Float32Array) -> Float32Array:
        """Do `seen` of a large (y, x) plane, only around the squares that are not empty."""
        whole = Box.of(sky)
        seen = np.zeros(sky.shape, np.float32)
        for box in occupied(sky, _SQUARE):
            frame = box.padded(self.reach(2)) & whole
            part = np.zeros(frame.shape, np.float32)
            box.view(part, frame)[...] = box.view(sky, whole)
            frame.view(seen, whole)[...] += self._smoothed(part)
        return seen

    def _smoothed(self, sky: Float32Array) -> Float32Array:
        reach = self.reach(2)
        kernel = np.exp(-((self.lobes.radii(reach) / self.beam) ** 2) / 2).astype(np.float32)
        height, width = sky.shape[-2:]
        shape = [fft.next_fast_len(size + 2 * reach, True) for size in (height, width)]
        full = fft.irfft2(fft.rfft2(sky, shape) * fft.rfft2(kernel, shape), shape)
        return full[..., reach : reach + height, reach : reach + width]

    def tree(self, positions: NDArray[Any]) -> spatial.KDTree:
        """Return a tree of (place, 2) pixels, on the plane in which the beam is round."""
        return spatial.KDTree(self.lobes.rounded(positions))

    def gaps(self, peaks: NDArray[Any], places: Float64Array) -> Float64Array:
        """Return the beam widths from (peak, 2) pixels to the nearest of (place, 2) pixels."""
        return self.tree(places).query(self.lobes.rounded(peaks))[0] / self.width

    def crowds(self, peaks: NDArray[Any], places: Float64Array) -> IndexArray:
        """Return how many of those places lie within two beam widths of each peak."""
        rounded = self.lobes.rounded(peaks)
        return self.tree(places).query_ball_point(rounded, 2 * self.width, return_length=True)


def robust_rms(pixels: Float32Array) -> float:
    """Return the rms of an image's noise, from the pixels that are not zero."""
    # A third of the pixels along each axis are about independent, and a million are plenty.
    step = max(3, int(pixels.size**0.5) // 1000)
    sample = np.abs(pixels[::step, ::step])
    # The median magnitude of Gaussian noise is 1 / 1.48 of its rms.
    return 1.48 * float(np.median(sample[sample > 0])) if sample.any() else 0.0


def local_maxima(pixels: Float32Array, least: float | Float32Array) -> IndexArray:
    """Return the (peak, 2) pixels above `least` that no neighbour exceeds."""
    peaks = np.column_stack(np.divmod(np.flatnonzero(pixels > least), pixels.shape[1]))
    return peaks[pixels[tuple(peaks.T)] >= cutouts(pixels, peaks, 1).max(axis=(1, 2), initial=0)]


def new_peaks(
    image: ResidualImage,
    components: Components,
    floor: float,
    floors: Float32Array,
    extended: Float64Array,
    sidelobes: tuple[float, float],
) -> Float64Array:
    """Return the (peak, 2) pixels at which new components should start.

    Args:
        floor, floors: heights under which a peak may be an error of the present model: anywhere,
            and at each (y, x) pixel.
        extended: (place, 2) pixels at which a component has proved to be extended emission.
        sidelobes: a number of pixels, and the share of a source's peak that they reach beyond it.
    """
    # With few baselines, the brightest source's own sidelobes are most of the image's rms.
    least = min(SIGNIFICANCE * image.noise, 0.999 * float(image.pixels.max()))
    peaks = local_maxima(image.pixels, max(least, SIGNIFICANCE * image.thermal_noise, floor))
    peaks = peaks[image.pixels[tuple(peaks.T)] > floors[tuple(peaks.T)]]
    peaks = peaks[image.gaps(peaks, extended) > 1]
    heights = image.pixels[tuple(peaks.T)]
    is_clear = heights > SIGNIFICANCE * image.noise
    is_good = heights > np.where(is_clear, CONTRAST, SIGNIFICANCE) * image.surroundings(
        peaks, heights
    )
    places = np.vstack([peaks[is_good], components.positions])
    unfitted = np.concatenate([heights[is_good], image.left_by(components)])
    reach, far = sidelobes
    # A lower peak may be a sidelobe, and waits until the higher has been fitted.
    share = np.clip(STEADY * image.lobes.sidelobe, SIDELOBE, 1 - MISFIT)
    bars = share * _highest_near(peaks, places, unfitted, reach)
    bars = np.maximum(bars, min(far, share) * unfitted.max(initial=0))
    if len(components):
        is_good &= image.gaps(peaks, components.positions) > 1 / 2
        # A source may be a double or a triple; a greater crowd is extended emission.
        is_good &= image.crowds(peaks, components.positions) < 3
    return peaks[is_good & (heights > bars)].astype(float)


def _highest_near(
    peaks: IndexArray, places: Float64Array, heights: Float64Array, reach: float
) -> Float64Array:
    """Return for each peak the greatest of the places' heights within one or two reaches."""
    squares = (np.vstack([peaks, places]) // reach).astype(int)
    highest = np.zeros(squares.max(axis=0, initial=0) + 1)
    np.maximum.at(highest, tuple(squares[len(peaks) :].T), heights)
    return ndimage.maximum_filter(highest, 3)[tuple(squares[: len(peaks)].T)]


def split(image: ResidualImage, components: Components) -> Components:
    """Replace with a pair each lone component that is long, unresolved across, and does not fit."""
    variances, axes = components.axes()
    minor, major = variances.T
    is_thin = (major > RESOLVED) & (minor < major / MARGINAL**2)
    is_misfit = image.left_by(components) > SIGNIFICANCE * image.noise
    is_alone = image.crowds(components.positions, components.positions) == 1
    is_split = is_thin & is_misfit & is_alone
    result = components[~is_split]
    offsets = (axes[..., 1] * np.sqrt(np.maximum(major - minor, 0))[:, None])[is_split]
    for sign in (-1, 1):
        positions = components.positions[is_split] + sign * offsets
        positions = np.clip(positions, 0, np.subtract(image.pixels.shape, 1))
        result += Components.points(positions, components.fluxes[is_split] / 2)
    return result


def merged(image: ResidualImage, components: Components) -> Components:
    """Join the components that the beam cannot tell apart."""
    result = components[:0]
    for members in groups_of(image.lobes.rounded(components.positions), image.beam / 2):
        weights = (np.abs(components.fluxes) @ image.shares)[members] + 1e-30
        weights /= weights.sum(axis=1, keepdims=True)
        shapes = np.sum(weights[..., None] * components.shapes[members], axis=1)
        result += Components(shapes, components.fluxes[members].sum(axis=1))
    return result


def significant(image: ResidualImage, components: Components) -> Components:
    """Drop the faint components. The lower bar keeps one from coming and going at each step."""
    return components[image.peaks_of(components) > MARGINAL * image.thermal_noise]


def are_extended(
    image: ResidualImage, components: Components, *, is_strict: bool
) -> NDArray[np.bool_]:
    """Return which components are really part of the diffuse emission.

    One that pixels can hold must fit well. One that they cannot is kept while it stands out.

    Args:
        is_strict: whether one that is longer than the beam is judged by the thermal noise alone.
    """
    major = components.axes()[0][:, 1]
    peaks = image.peaks_of(components)
    # In a small image, the measured noise may be nothing but a poor fit's own sidelobes.
    noise = np.minimum(image.noise, image.thermal_noise + peaks / CONTRAST / SIGNIFICANCE)
    noise[major <= RESOLVED] = image.noise
    noise[is_strict & (major > image.beam**2)] = image.thermal_noise
    left = image.left_by(components) - SIGNIFICANCE * noise
    surroundings = image.surroundings(components.positions) - 2 * image.noise
    is_no_gaussian = np.maximum(left, CONTRAST * surroundings) > MISFIT * peaks
    is_poor = left > CONTRAST * MISFIT * peaks
    return np.where(major > RESOLVED, is_no_gaussian, is_poor) | (major > 0.99 * WIDEST)


def need_pixels(
    image: ResidualImage, components: Components, left: Float64Array, highest: float
) -> NDArray[np.bool_]:
    """Return which components pixels would hold better than a Gaussian does.

    The diffuse cube cannot go negative under a component, so it could not correct its shape.

    Args:
        left: the (component,) greatest significant residual on each in any band, or zero.
        highest: the highest spatial frequency along either axis, in cycles per pixel.
    """
    minor = components.axes()[0][:, 0]
    # What sampling a Gaussian aliases onto that frequency, over its own amplitude there.
    aliased = np.exp(-2 * np.pi**2 * minor * max(1 - 2 * highest, 0))
    return (minor > RESOLVED) & (left > aliased * image.peaks_of(components))
