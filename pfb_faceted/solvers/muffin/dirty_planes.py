"""A dirty image and its PSF as a data term, with tests for periodic edges and for white noise."""

import zlib
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from ducc0 import fft
from scipy import ndimage

from pfb_faceted.core.communicator import SerialCommunicator
from pfb_faceted.core.geometry import Float32Array, Float64Array
from pfb_faceted.operators.measurement.preconditioner import squared_norm
from pfb_faceted.operators.transforms.convolution import (
    Convolution,
    centred,
    expected_power,
    wrapped,
)
from pfb_faceted.operators.transforms.lanczos import square_root
from pfb_faceted.solvers.muffin.quadratic import Quadratic

# Fourier modes where the PSF is below this fraction of its mean hold more leakage than noise.
_FLOOR = 0.1
# The Fourier modes are sorted by the PSF's amplitude into this many classes of equal size.
_CLASSES = 6
# Noise below this fraction of the image's rms is only rounding error.
_ROUNDING = 1e-6
# An image is periodic if the jumps across its edges are under this many times those inside.
_SEAMLESS = 1.3
# Lanczos steps for the square root of the noise covariance.
_ROOT_STEPS = 30


@dataclass(frozen=True)
class DirtyPlane:
    """One band's dirty image and PSF.

    Attributes:
        dirty: (y, x) float32, with NaN in blank pixels.
        psf: (y, x) float32 of any size, with a peak of one at its middle pixel.
    """

    dirty: Float32Array
    psf: Float32Array

    def edge_jump(self) -> float:
        """Return the logarithm of the squared differences across opposite edges, over those inside.

        It is near zero for a periodic image. It is infinite if the PSF is more than four pixels
        larger than the image, since the convolution then cannot have been circular.
        """
        if np.greater(self.psf.shape, np.add(self.dirty.shape, 4)).any():
            return np.inf
        sums = np.zeros(2)
        for image in (self.dirty.astype(float), self.dirty.T.astype(float)):
            across = image[0] - image[-1]
            first = image[1] - image[0]
            last = image[-1] - image[-2]
            sums += np.nansum(across**2), np.nansum(first**2 + last**2) / 2
        across_edges, inside = sums
        return float(np.log(across_edges / inside)) if sums.all() else 0.0

    def looks_white(self, *, is_periodic: bool) -> bool:
        """Return whether there is noise even in the Fourier modes where the PSF is weakest."""
        powers, transfer = self._classes(is_periodic)
        medians = np.median(powers, axis=1)
        ratios = medians / np.maximum(np.median(transfer, axis=1), 1e-12)
        # In the weakest class, the power of noise is exponentially distributed, whereas leakage
        # from the strong modes has a longer tail.
        has_short_tail = np.quantile(powers[0], 0.9) < 5 * medians[0]
        is_significant = 5 * medians[0] > 1e-5 * ratios.min()
        return bool(has_short_tail and is_significant and ratios[0] > 2 * ratios[1:].min())

    def noise(self, *, is_periodic: bool, is_white: bool, is_residual: bool = False) -> float:
        """Estimate the noise rms, in the image's unit, from the modes where the sky is faintest.

        Args:
            is_residual: whether a model has been subtracted. It has taken noise from the modes
                where the PSF is strong, so those do not count.
        """
        powers, transfer = self._classes(is_periodic)
        if not is_white:
            is_measured = np.median(transfer, axis=1) > _FLOOR
            powers = (powers / np.maximum(transfer, 1e-12))[is_measured]
        powers = powers[: (len(powers) + 1) // 3 or 1] if is_residual else powers
        least = np.median(powers, axis=1).min(initial=np.nanvar(self.dirty, dtype=float))
        rms = np.sqrt(np.nanmean(np.square(self.dirty, dtype=float)))
        # The median of an exponential distribution is ln 2 times its mean.
        return float(max((least / np.log(2)) ** 0.5, _ROUNDING * rms))

    def _classes(self, is_periodic: bool) -> tuple[Float64Array, Float64Array]:
        """Return the image's power and the PSF's amplitude, each (class, mode), weakest first.

        The image is tapered towards blank pixels and open edges, to limit spectral leakage.
        """
        shape = self.dirty.shape
        seen = np.isfinite(self.dirty)
        window = np.outer(*(np.hanning(size + 1)[:-1] for size in shape)) ** (not is_periodic)
        taper = window**2
        if not seen.all():
            taper *= ndimage.gaussian_filter(ndimage.minimum_filter(seen, 13) * 1.0, 2)
        scale = np.sum(taper**2 * seen) + 1e-300
        powers = np.abs(fft.r2c(np.nan_to_num(self.dirty) * taper)).ravel() ** 2 / scale
        transfer = np.abs(fft.r2c(centred(self.psf, shape) * window**2)).ravel()
        count = len(transfer) // _CLASSES * _CLASSES
        order = np.argsort(transfer)[:count].reshape(_CLASSES, -1)
        return powers[order], transfer[order]


def digest_of(plane: DirtyPlane | None) -> tuple[int, int]:
    """Return a band's number of unblanked pixels and a checksum, to identify a checkpoint."""
    if plane is None:
        return 0, 0
    checksum = zlib.crc32(plane.psf.tobytes(), zlib.crc32(plane.dirty.tobytes()))
    return int(np.isfinite(plane.dirty).sum()), checksum


def chosen_kinds(
    mean: Callable[[Callable[[DirtyPlane], float]], float], edges: str, colour: str
) -> tuple[str, str]:
    """Return periodic or open, and white or psf, in place of either option's auto.

    Args:
        mean: returns the mean of a measure over the cube's planes.
    """
    if edges == "auto":
        edges = "periodic" if mean(DirtyPlane.edge_jump) < np.log(_SEAMLESS) else "open"
    if colour == "auto":
        share = mean(lambda plane: plane.looks_white(is_periodic=edges == "periodic"))
        colour = "white" if share > 0.5 else "psf"
    return edges, colour


def mode_weights(plane: DirtyPlane, *, is_periodic: bool, is_white: bool) -> Float32Array:
    """Return the (y, x // 2 + 1) inverse variances of an image's modes, for a noise of one."""
    shape = plane.dirty.shape
    if is_white:
        return np.ones((shape[0], shape[1] // 2 + 1), np.float32)
    exact = np.abs(fft.r2c(wrapped(plane.psf, shape))).astype(np.float32)
    colour = exact if is_periodic else expected_power(plane.psf, shape)
    return 1 / (colour + np.float32(_FLOOR))


def quadratic_of(
    plane: DirtyPlane, band: int, noise: float, *, is_periodic: bool, is_white: bool
) -> Quadratic:
    """Return the data term of a dirty image, whose data are the image's Fourier modes.

    Args:
        plane: the dirty image and its PSF.
        band: the band's number, which seeds the noise probe.
        noise: a first estimate of the image's rms noise.
        is_periodic: whether the convolution with the PSF wraps around the edges.
        is_white: whether the noise is white. Otherwise its covariance is the PSF, and each mode is
            weighted by the inverse of that.
    """
    shape = plane.dirty.shape
    ny, nx = shape
    operator = Convolution(plane.psf, np.isfinite(plane.dirty), is_periodic=is_periodic)
    power = operator.power()
    weight = mode_weights(plane, is_periodic=is_periodic, is_white=is_white)
    metric = 1 / (power + 1e-12 * power.max()).ravel()
    if not operator.is_circular:
        # Edges and blanks couple weak modes to strong ones, so precondition by the square root.
        metric = (power + 1e-5 * power.max()).ravel() ** -0.5
        metric /= squared_norm(operator, metric, shape, SerialCommunicator())
    probe = np.random.default_rng(band).standard_normal(shape, np.float32)
    if not is_white:
        probe = square_root(operator.symmetric_part, probe, _ROOT_STEPS)
    return Quadratic(
        operator=operator,
        shape=(ny, nx),
        target=operator.modes(plane.dirty),
        weight=weight.ravel(),
        metric=metric,
        probe=operator.modes(probe),
        spectrum=weight * power,
        noise=noise,
        is_circular=operator.is_circular,
    )
