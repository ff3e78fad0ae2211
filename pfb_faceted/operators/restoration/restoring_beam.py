"""The restoring beam: fitting it to a PSF, and convolving with it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage, optimize

from pfb_faceted.core.geometry import FWHM_PER_SIGMA, Float32Array, Float64Array

# The main lobe is fitted down to this level, as CASA does.
_LOBE_LEVEL = 0.35


@dataclass(frozen=True)
class RestoringBeam:
    """An elliptical Gaussian: FWHMs and the major axis's angle from north through east, radians."""

    major: float
    minor: float
    angle: float

    @classmethod
    def from_matrix(cls, matrix: Float64Array) -> "RestoringBeam":
        (minor, major), axes = np.linalg.eigh(matrix)
        angle = (np.arctan2(axes[1, 1], axes[0, 1]) + np.pi / 2) % np.pi - np.pi / 2
        return cls(float(major**0.5), float(minor**0.5), float(angle))

    @property
    def matrix(self) -> Float64Array:
        """Its covariance along north and east, in squared FWHMs. Convolving adds these."""
        axis = np.array([np.cos(self.angle), np.sin(self.angle)])
        return self.minor**2 * np.eye(2) + (self.major**2 - self.minor**2) * np.outer(axis, axis)

    def holds(self, other: "RestoringBeam") -> bool:
        return bool(np.linalg.eigvalsh(self.matrix - other.matrix)[0] >= -1e-4 * other.minor**2)

    def at(self, north: Float64Array, east: Float64Array) -> Float64Array:
        """Return its value, which is one at the centre, at offsets in radians."""
        along = north * np.cos(self.angle) + east * np.sin(self.angle)
        across = east * np.cos(self.angle) - north * np.sin(self.angle)
        return np.exp(
            -(FWHM_PER_SIGMA**2) / 2 * ((along / self.major) ** 2 + (across / self.minor) ** 2)
        )


def fit_beam(psf: Float32Array, cell: float) -> RestoringBeam:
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

    def beam_of(numbers: Float64Array) -> RestoringBeam:
        first, second = np.exp(np.clip(numbers[:2], -1, limit))
        return RestoringBeam(first, second, numbers[2])

    guess = [*np.log(3 * np.sqrt(spreads[::-1])), np.arctan2(axes[1, 1], axes[0, 1])]
    solution = optimize.least_squares(lambda x: beam_of(x).at(north, east) - values, guess)
    best = beam_of(solution.x)
    angle = best.angle + (np.pi / 2 if best.minor > best.major else 0)
    minor, major = sorted((float(best.major), float(best.minor)))
    return RestoringBeam(major * cell, minor * cell, float((angle + np.pi / 2) % np.pi - np.pi / 2))


def common_beam(beams: Sequence[RestoringBeam]) -> RestoringBeam:
    """Return the beam of least area that holds them all."""
    largest = max(beams, key=lambda beam: beam.major * beam.minor)
    matrices, root = np.array([beam.matrix for beam in beams]), np.linalg.cholesky(largest.matrix)

    def holder(shape: Float64Array) -> Float64Array:
        factor = root @ np.array([[np.exp(shape[0]), 0], [shape[1], np.exp(-shape[0])]])
        inverse = np.linalg.inv(factor)
        return factor @ factor.T * np.linalg.eigvalsh(inverse @ matrices @ inverse.T).max()

    options = {"initial_simplex": [[0, 0], [0.1, 0], [0, 0.1]], "xatol": 1e-7, "fatol": 1e-9}
    best = optimize.minimize(
        lambda shape: np.linalg.slogdet(holder(shape))[1],
        [0, 0],
        method="Nelder-Mead",
        options=options,
    )
    return RestoringBeam.from_matrix(holder(best.x))


def widen(
    image: Float32Array, own: RestoringBeam, beam: RestoringBeam, cell: float
) -> Float32Array:
    """Return an image in Jy per its `own` beam as Jy per `beam`; as it is, if that is narrower."""
    if beam == own or not beam.holds(own):
        return image
    extra = (beam.matrix - own.matrix) / (cell * FWHM_PER_SIGMA) ** 2
    margins = (min(int(2 * beam.major / cell), size) for size in image.shape)
    shape = [
        fft.next_fast_len(size + m, True) for size, m in zip(image.shape, margins, strict=True)
    ]
    north, east = fft.fftfreq(shape[0])[:, None], -fft.rfftfreq(shape[1])
    power = extra[0, 0] * north**2 + 2 * extra[0, 1] * north * east + extra[1, 1] * east**2
    gain = beam.major * beam.minor / (own.major * own.minor) * np.exp(-2 * np.pi**2 * power)
    wider = fft.irfft2(fft.rfft2(image.astype(float), shape) * gain, shape)
    return wider[: image.shape[0], : image.shape[1]].astype(np.float32)


def convolve(model: Float32Array, beam: RestoringBeam, cell: float) -> Float32Array:
    """Return a (y, x) model in Jy/pixel as Jy/beam."""
    reach = [min(int(2.5 * beam.major / cell) + 1, size) for size in model.shape]
    north, west = (np.arange(-each, each + 1) * cell for each in reach)
    kernel = beam.at(north[:, None], -west)
    shape = [
        fft.next_fast_len(n + 2 * each, True) for n, each in zip(model.shape, reach, strict=True)
    ]
    full = fft.irfft2(fft.rfft2(model.astype(float), shape) * fft.rfft2(kernel, shape), shape)
    return full[reach[0] :, reach[1] :][: model.shape[0], : model.shape[1]].astype(np.float32)
