"""The restoring beam: fitting it to a PSF, and convolving with it."""

from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage, optimize

from pfb_faceted.geometry import FWHM_PER_SIGMA, Double, Single

# The main lobe is fitted down to this level, as CASA does.
_LOBE_LEVEL = 0.35


@dataclass(frozen=True)
class Beam:
    """An elliptical Gaussian: FWHMs and the major axis's angle from north through east, radians."""

    major: float
    minor: float
    angle: float

    def at(self, north: Double, east: Double) -> Double:
        """Return its value, which is one at the centre, at offsets in radians."""
        along = north * np.cos(self.angle) + east * np.sin(self.angle)
        across = east * np.cos(self.angle) - north * np.sin(self.angle)
        return np.exp(
            -(FWHM_PER_SIGMA**2) / 2 * ((along / self.major) ** 2 + (across / self.minor) ** 2)
        )


def fit_beam(psf: Single, cell: float) -> Beam:
    """Return the least-squares Gaussian of the main lobe of a (y, x) PSF with a peak of one."""
    centre = psf.shape[0] // 2, psf.shape[1] // 2
    regions, _ = ndimage.label(psf > _LOBE_LEVEL)
    lobe = regions == regions[centre]
    # An undersampled lobe may be one pixel; its neighbours then give the width.
    lobe[centre[0] - 1 : centre[0] + 2, centre[1] - 1 : centre[1] + 2] = True
    rows, columns = np.nonzero(lobe)
    north, east = (rows - centre[0]).astype(float), (centre[1] - columns).astype(float)
    values = psf[lobe]
    spreads, axes = np.linalg.eigh(np.cov(north, east))
    limit = np.log(2 * max(psf.shape))

    def beam_of(numbers: Double) -> Beam:
        first, second = np.exp(np.clip(numbers[:2], -1, limit))
        return Beam(first, second, numbers[2])

    guess = [*np.log(3 * np.sqrt(spreads[::-1])), np.arctan2(axes[1, 1], axes[0, 1])]
    solution = optimize.least_squares(lambda x: beam_of(x).at(north, east) - values, guess)
    best = beam_of(solution.x)
    angle = best.angle + (np.pi / 2 if best.minor > best.major else 0)
    minor, major = sorted((float(best.major), float(best.minor)))
    return Beam(major * cell, minor * cell, float((angle + np.pi / 2) % np.pi - np.pi / 2))


def convolve(model: Single, beam: Beam, cell: float) -> Single:
    """Return a (y, x) model in Jy/pixel as Jy/beam."""
    reach = [min(int(2.5 * beam.major / cell) + 1, size) for size in model.shape]
    north, west = (np.arange(-each, each + 1) * cell for each in reach)
    kernel = beam.at(north[:, None], -west)
    shape = [
        fft.next_fast_len(n + 2 * each, True) for n, each in zip(model.shape, reach, strict=True)
    ]
    full = fft.irfft2(fft.rfft2(model.astype(float), shape) * fft.rfft2(kernel, shape), shape)
    return full[reach[0] :, reach[1] :][: model.shape[0], : model.shape[1]].astype(np.float32)
