"""A dirty image as a measurement: convolution by a PSF, seen in the image's Fourier modes."""

import numpy as np
from ducc0 import fft
from numpy.typing import NDArray

from pfb_faceted.core.geometry import Complex64Array, Float32Array, Float64Array

Shape = tuple[int, ...]


def transform(image: Float32Array) -> Complex64Array:
    """Return the orthonormal (y, x // 2 + 1) transform of a real (y, x) image."""
    return fft.r2c(image, inorm=1)


def invert(modes: Complex64Array, shape: Shape) -> Float32Array:
    """Return the real (y, x) image of `shape` that has a (y, x // 2 + 1) `transform`."""
    return fft.c2r(modes, lastsize=shape[1], forward=False, inorm=1)


def doubling(shape: Shape) -> Float32Array:
    """Return the (x // 2 + 1,) factors on `transform` that make it keep the image's norm."""
    return np.where(2 * np.arange(shape[1] // 2 + 1) % shape[1], 2**0.5, 1).astype(np.float32)


def wrapped(kernel: Float32Array | Float64Array, shape: Shape) -> Float64Array:
    """Fold a (y, x) kernel onto a periodic grid of `shape`, with its middle pixel at the origin."""
    pads = [(0, -length % size) for length, size in zip(kernel.shape, shape, strict=True)]
    padded = np.pad(kernel, pads)
    folded = padded.reshape(-1, shape[0], padded.shape[1] // shape[1], shape[1])
    to_origin = [-(n // 2) for n in kernel.shape]
    return np.roll(folded.sum((0, 2), float), to_origin, (0, 1))


def centred(kernel: Float32Array, shape: Shape) -> Float32Array:
    """Crop or pad a (y, x) kernel to `shape`, keeping its middle pixel in the middle."""
    pads = [(size // 2, size) for size in shape]
    top, left = (size // 2 for size in kernel.shape)
    return np.pad(kernel, pads)[top : top + shape[0], left : left + shape[1]]


def expected_power(covariance: Float32Array | Float64Array, shape: Shape) -> Float32Array:
    """Return the variance of each mode of an image that is cut from a stationary field.

    Args:
        covariance: (y, x) the field's covariance, with zero lag at the middle pixel.
        shape: the image's (y, x). The result has the shape of its `transform`.
    """
    # The image's finite size tapers the covariance with a triangle along each axis.
    triangles = []
    for length, size in zip(covariance.shape, shape, strict=True):
        lags = np.abs(np.arange(length) - length // 2)
        triangles.append(np.maximum(1 - lags / min(size, length // 2 + 1), 0))
    power = fft.r2c(wrapped(covariance * np.outer(*triangles), shape)).real
    return np.maximum(power, 0).astype(np.float32)


class Convolution:
    """The Fourier modes of psf * image, flattened and scaled to keep the norm of the pixels.

    Args:
        psf: (y, x) float32 of any size, centred on its middle pixel.
        seen: (y, x) bool, true where the dirty image is not blank.
        is_periodic: whether the convolution wraps around the image's edges.

    Attributes:
        is_circular: whether it is diagonal in the Fourier modes.
    """

    def __init__(self, psf: Float32Array, seen: NDArray[np.bool_], *, is_periodic: bool) -> None:
        self.shape = self._padded = seen.shape
        if not is_periodic:
            sizes = zip(psf.shape, self.shape, strict=True)
            psf = centred(psf, tuple(min(length, 2 * size - 1) for length, size in sizes))
            sizes = zip(psf.shape, self.shape, strict=True)
            self._padded = tuple(fft.good_size(size + length // 2, True) for length, size in sizes)
        self._gain = fft.r2c(wrapped(psf, self._padded)).astype(np.complex64)
        self._seen = None if seen.all() else seen
        self._doubling = doubling(self.shape)
        self.is_circular = is_periodic and self._seen is None

    def forward(self, image: Float32Array) -> Complex64Array:
        """Return the (mode,) `modes` of a (y, x) image convolved with the PSF."""
        if self.is_circular:
            return (transform(image) * self._gain * self._doubling).ravel()
        return self.modes(self._filter(image, self._gain))

    def add_adjoint(self, values: Complex64Array, image: Float32Array) -> None:
        """Add the adjoint of `forward`, applied to (mode,) `values`, to a (y, x) image."""
        if self.is_circular:
            image += self.pixels(values * self._gain.conj().ravel())
        else:
            image += self._filter(self._blanked(self.pixels(values)), self._gain.conj())

    def symmetric_part(self, image: Float32Array) -> Float32Array:
        """Return a (y, x) image under the mean of the convolution and its adjoint, unblanked."""
        return self._filter(image, self._gain.real.astype(np.complex64))

    def modes(self, dirty: Float32Array) -> Complex64Array:
        """Return the (mode,) scaled Fourier modes of a (y, x) image, with its blanks as zeros."""
        return (transform(self._blanked(dirty)) * self._doubling).ravel()

    def pixels(self, values: Complex64Array) -> Float32Array:
        """Return the (y, x) image that has these (mode,) scaled Fourier modes."""
        return invert(values.reshape(self.shape[0], -1) * (1 / self._doubling), self.shape)

    def power(self) -> Float32Array:
        """Return the (y, x // 2 + 1) variances that a white sky gives the modes of `transform`."""
        squares = np.square(np.abs(self._gain))
        if self._padded == self.shape:
            return squares
        lags = fft.c2r(squares.astype(complex), lastsize=self._padded[1], forward=False, inorm=2)
        return expected_power(np.fft.fftshift(lags), self.shape)

    def _blanked(self, dirty: Float32Array) -> Float32Array:
        return dirty if self._seen is None else np.where(self._seen, dirty, np.float32(0))

    def _filter(self, image: Float32Array, gain: Complex64Array) -> Float32Array:
        """Pad the image, multiply its transform by `gain`, and crop the result.

        Rows that are padding are never transformed along their length.
        """
        ny, nx = self.shape
        width = self._padded[1]
        lines = np.zeros((ny, width), np.float32)
        modes = np.zeros(gain.shape, np.complex64)
        lines[:, :nx] = image
        fft.r2c(lines, axes=(1,), out=modes[:ny])
        fft.c2c(modes, axes=(0,), out=modes)
        modes *= gain
        fft.c2c(modes, axes=(0,), forward=False, inorm=2, out=modes)
        return fft.c2r(modes[:ny], axes=(1,), lastsize=width, forward=False, inorm=2)[:, :nx]
