"""A dirty image and its PSF as a data term, with the edges and the noise read from the image."""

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

# Modes in which the PSF is under this share of its mean hold more leakage than noise.
_FLOOR = 0.1
# The modes are sorted by the PSF's strength, and cut into so many equal classes.
_CLASSES = 6
# Below this share of the image's rms, what looks like noise is rounding.
_ROUNDING = 1e-6
_ROOT_STEPS = 30


@dataclass(frozen=True)
class DirtyPlane:
    """A (y, x) image whose blanks are NaN, and a PSF with a peak of one at its middle pixel."""

    dirty: Float32Array
    psf: Float32Array

    def edge_jump(self) -> float:
        """Return the logarithm of the squared differences across opposite edges, over those inside.

        A PSF that is much larger than the image cannot have been wrapped.
        """
        if np.greater(self.psf.shape, np.add(self.dirty.shape, 4)).any():
            return np.inf
        sums = np.zeros(2)
        for image in (self.dirty.astype(float), self.dirty.T.astype(float)):
            across, first, last = (image[a] - image[b] for a, b in ((0, -1), (1, 0), (-1, -2)))
            sums += np.nansum(across**2), np.nansum(first**2 + last**2) / 2
        return float(np.log(sums[0] / sums[1])) if sums.all() else 0.0

    def looks_white(self, *, is_periodic: bool) -> bool:
        """Tell whether there is noise in the modes that the PSF hardly passes."""
        powers, gains = self._classes(is_periodic)
        medians = np.median(powers, axis=1)
        ratios = medians / np.maximum(np.median(gains, axis=1), 1e-12)
        # Leakage from the strong modes has a long tail, and noise that of an exponential.
        is_noise = np.quantile(powers[0], 0.9) < 5 * medians[0] > 1e-5 * ratios.min()
        return bool(is_noise and ratios[0] > 2 * ratios[1:].min())

    def noise(self, *, is_periodic: bool, is_white: bool) -> float:
        """Return a first estimate of its rms, from the modes in which the sky is faintest."""
        powers, gains = self._classes(is_periodic)
        if not is_white:
            powers = (powers / np.maximum(gains, 1e-12))[np.median(gains, axis=1) > _FLOOR]
        least = np.median(powers, axis=1).min(initial=np.nanvar(self.dirty, dtype=float))
        rms = np.sqrt(np.nanmean(np.square(self.dirty, dtype=float)))
        return float(max((least / np.log(2)) ** 0.5, _ROUNDING * rms))

    def _classes(self, is_periodic: bool) -> tuple[Float64Array, Float64Array]:
        """Return the (class, mode) powers of the image and gains of the PSF.

        The image is tapered towards its blanks and its open edges, which would leak.
        """
        shape, seen = self.dirty.shape, np.isfinite(self.dirty)
        window = np.outer(*(np.hanning(size + 1)[:-1] for size in shape)) ** (not is_periodic)
        taper = window**2
        if not seen.all():
            taper *= ndimage.gaussian_filter(ndimage.minimum_filter(seen, 13) * 1.0, 2)
        scale = np.sum(taper**2 * seen) + 1e-300
        powers = np.abs(fft.r2c(np.nan_to_num(self.dirty) * taper)).ravel() ** 2 / scale
        gains = np.abs(fft.r2c(centred(self.psf, shape) * window**2)).ravel()
        order = np.argsort(gains)[: len(gains) // _CLASSES * _CLASSES].reshape(_CLASSES, -1)
        return powers[order], gains[order]


def quadratic_of(plane: DirtyPlane, band: int, *, is_periodic: bool, is_white: bool) -> Quadratic:
    """Noise that is not white has the PSF as its covariance, and the modes are weighed by that."""
    ny, nx = shape = plane.dirty.shape
    operator = Convolution(plane.psf, np.isfinite(plane.dirty), is_periodic=is_periodic)
    power = operator.power()
    weight = np.ones_like(power)
    if not is_white:
        exact = np.abs(fft.r2c(wrapped(plane.psf, shape))).astype(np.float32)
        colour = exact if is_periodic else expected_power(plane.psf, shape)
        weight = 1 / (colour + np.float32(_FLOOR))
    metric = 1 / (power + 1e-12 * power.max()).ravel()
    if not operator.is_circular:
        # The edges mix weak modes with strong ones, so they can be lifted only half-way.
        metric = (power + 1e-5 * power.max()).ravel() ** -0.5
        metric /= squared_norm(operator, metric, shape, SerialCommunicator())
    probe = np.random.default_rng(band).standard_normal(shape, np.float32)
    if not is_white:
        probe = square_root(operator.symmetric_part, probe, _ROOT_STEPS)
    return Quadratic(
        operator,
        (ny, nx),
        operator.modes(plane.dirty),
        weight.ravel(),
        metric,
        operator.modes(probe),
        weight * power,
        plane.noise(is_periodic=is_periodic, is_white=is_white),
        operator.is_circular,
    )
