"""The restoring beam: fitting it to a PSF, and convolving with it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage, optimize

from pfb_faceted.core.geometry import ARCSEC, FWHM_PER_SIGMA, Float32Array, Float64Array
from pfb_faceted.core.threads import strips

# The main lobe is fitted down to this level, as CASA does.
_LOBE_LEVEL = 0.35
_STRIP = 256


@dataclass(frozen=True)
class RestoringBeam:
    """An elliptical Gaussian.

    Attributes:
        major, minor: FWHMs in radians.
        angle: the major axis's position angle, from north through east, in radians.
    """

    major: float
    minor: float
    angle: float

    @classmethod
    def given(cls, major: float, minor: float, degrees: float) -> "RestoringBeam":
        """Return the beam that an option gives, with its widths in arcseconds."""
        return cls(major * ARCSEC, minor * ARCSEC, float(np.radians(degrees)))

    @classmethod
    def from_matrix(cls, matrix: Float64Array) -> "RestoringBeam":
        """Return the beam that has this (2, 2) `matrix`."""
        (minor_squared, major_squared), axes = np.linalg.eigh(matrix)
        north, east = axes[:, 1]
        angle = (np.arctan2(east, north) + np.pi / 2) % np.pi - np.pi / 2
        return cls(float(major_squared**0.5), float(minor_squared**0.5), float(angle))

    @property
    def matrix(self) -> Float64Array:
        """Its (2, 2) covariance north and east, as FWHMs² in rad². Convolving adds these."""
        axis = np.array([np.cos(self.angle), np.sin(self.angle)])
        return self.minor**2 * np.eye(2) + (self.major**2 - self.minor**2) * np.outer(axis, axis)

    def holds(self, other: "RestoringBeam") -> bool:
        """Return whether this beam encloses `other`, so that a convolution can lead to it."""
        least_excess = np.linalg.eigvalsh(self.matrix - other.matrix)[0]
        return bool(least_excess >= -1e-4 * other.minor**2)

    def at(self, north: Float64Array, east: Float64Array) -> Float64Array:
        """Return its value, which is one at the centre, at offsets in radians that broadcast."""
        along = north * np.cos(self.angle) + east * np.sin(self.angle)
        across = east * np.cos(self.angle) - north * np.sin(self.angle)
        squares = (along / self.major) ** 2 + (across / self.minor) ** 2
        return np.exp(-(FWHM_PER_SIGMA**2) / 2 * squares)


def fit_beam(
    psf: Float32Array, cell: float, *, is_circular: bool = False, with_sidelobes: bool = False
) -> RestoringBeam:
    """Return the least-squares Gaussian of the main lobe of a PSF.

    Args:
        psf: (y, x) float32, with a peak of one at its middle pixel.
        cell: the pixel size in radians.
        with_sidelobes: whether to fit all the pixels nearby, as WSClean does. Negative sidelobes
            then narrow the beam.
    """
    centre_y = psf.shape[0] // 2
    centre_x = psf.shape[1] // 2
    regions, _ = ndimage.label(psf > _LOBE_LEVEL)
    lobe = regions == regions[centre_y, centre_x]
    # An undersampled lobe may be one pixel; its neighbours then give the width.
    lobe[centre_y - 1 : centre_y + 2, centre_x - 1 : centre_x + 2] = True
    rows, columns = np.nonzero(lobe)
    spreads, axes = np.linalg.eigh(np.cov(rows, -columns))
    if with_sidelobes:
        reach = int(min(8 * spreads[1] ** 0.5 + 2, centre_y - 1, centre_x - 1))
        offsets = np.indices((2 * reach + 1,) * 2).reshape(2, -1) - reach
        rows = centre_y + offsets[0]
        columns = centre_x + offsets[1]
    north = (rows - centre_y).astype(float)
    east = (centre_x - columns).astype(float)
    values = psf[rows, columns]
    limit = np.log(2 * max(psf.shape))

    def beam_of(parameters: Float64Array) -> RestoringBeam:
        """The parameters are the logarithms of two FWHMs in pixels, and the first one's angle."""
        first, second = np.exp(np.clip(parameters[:2], -1, limit))
        return RestoringBeam(first, second, parameters[2])

    guess = [*np.log(3 * np.sqrt(spreads[::-1])), np.arctan2(axes[1, 1], axes[0, 1])]
    if is_circular:
        (width,) = optimize.least_squares(
            lambda x: beam_of(np.r_[x, x, 0]).at(north, east) - values, np.mean(guess[:2])
        ).x
        size = float(beam_of(np.array([width, width, 0])).major) * cell
        return RestoringBeam(size, size, 0.0)
    solution = optimize.least_squares(lambda x: beam_of(x).at(north, east) - values, guess)
    best = beam_of(solution.x)
    angle = best.angle + (np.pi / 2 if best.minor > best.major else 0)
    minor, major = sorted((float(best.major), float(best.minor)))
    return RestoringBeam(major * cell, minor * cell, float((angle + np.pi / 2) % np.pi - np.pi / 2))


def common_beam(beams: Sequence[RestoringBeam]) -> RestoringBeam:
    """Return the beam of least area that encloses them all."""
    largest = max(beams, key=lambda beam: beam.major * beam.minor)
    matrices = np.array([beam.matrix for beam in beams])
    root = np.linalg.cholesky(largest.matrix)

    def enclosing_matrix(shape: Float64Array) -> Float64Array:
        """Stretch and shear the largest beam by `shape`, and scale it to enclose them all."""
        factor = root @ np.array([[np.exp(shape[0]), 0], [shape[1], np.exp(-shape[0])]])
        inverse = np.linalg.inv(factor)
        return factor @ factor.T * np.linalg.eigvalsh(inverse @ matrices @ inverse.T).max()

    options = {"initial_simplex": [[0, 0], [0.1, 0], [0, 0.1]], "xatol": 1e-7, "fatol": 1e-9}
    best = optimize.minimize(
        lambda shape: np.linalg.slogdet(enclosing_matrix(shape))[1],
        [0, 0],
        method="Nelder-Mead",
        options=options,
    )
    return RestoringBeam.from_matrix(enclosing_matrix(best.x))


def widen(
    image: Float32Array, own: RestoringBeam, beam: RestoringBeam, cell: float
) -> Float32Array:
    """Convolve an image to a wider beam. It is returned unchanged unless `beam` encloses `own`.

    Args:
        image: (y, x) float32, in Jy per its `own` beam. The result is in Jy per `beam`.
        cell: the pixel size in radians.
    """
    if beam == own or not beam.holds(own):
        return image
    extra = (beam.matrix - own.matrix) / (cell * FWHM_PER_SIGMA) ** 2
    margin = int(2 * beam.major / cell)
    shape = [fft.next_fast_len(size + min(margin, size), True) for size in image.shape]
    north = fft.fftfreq(shape[0])[:, None]
    east = -fft.rfftfreq(shape[1])
    power = extra[0, 0] * north**2 + 2 * extra[0, 1] * north * east + extra[1, 1] * east**2
    gain = beam.major * beam.minor / (own.major * own.minor) * np.exp(-2 * np.pi**2 * power)
    wider = fft.irfft2(fft.rfft2(image.astype(float), shape) * gain, shape)
    return wider[: image.shape[0], : image.shape[1]].astype(np.float32)


def convolve(model: Float32Array, beam: RestoringBeam, cell: float) -> Float32Array:
    """Return a (y, x) model in Jy/pixel as Jy/beam, for pixels of `cell` radians."""
    half_widths = [min(int(2.5 * beam.major / cell) + 1, size) for size in model.shape]
    north, west = (np.arange(-half_width, half_width + 1) * cell for half_width in half_widths)
    kernel = beam.at(north[:, None], -west)
    top, left = half_widths
    height, width = model.shape
    # Strips of rows keep the transforms, which are in double precision, small.
    rows = min(max(_STRIP, 8 * top), height)
    shape = [fft.next_fast_len(size, True) for size in (rows + 2 * top, width + 2 * left)]
    transfer = fft.rfft2(kernel, shape)
    image = np.zeros(model.shape, np.float32)
    for start, stop in strips(height, rows):
        full = fft.irfft2(fft.rfft2(model[start:stop].astype(float), shape) * transfer, shape)
        first = max(start - top, 0)
        last = min(stop + top, height)
        image[first:last] += full[first - start + top : last - start + top, left : left + width]
    return image
