"""The measurement operator Φ of one band, on the w-gridder of codex-africanus."""

from typing import Protocol

import numpy as np
from africanus.gridding import wgridder

from pfb_faceted.geometry import LIGHT_SPEED, Complex, Double, ImageGrid, Single

ACCURACY = 1e-5
# Coordinates are in wavelengths, so the gridder sees one channel with a wavelength of a metre.
_ONE_CHANNEL = np.array([LIGHT_SPEED])
_ONE_BIN = np.array([0]), np.array([1])


class Measurement(Protocol):
    """A linear map from a real (y, x) image to complex samples."""

    def forward(self, image: Single) -> Complex:
        """Return the samples of an image."""

    def add_adjoint(self, values: Complex, image: Single) -> None:
        """Add the real part of the adjoint of `values` to an image."""


class Gridder:
    """V = Σ I exp(2πi (ul + vm + w(n - 1))), with I in Jy/pixel and no 1/n.

    Pixels beyond the horizon are neither read nor written.

    Args:
        uvw: (sample, 3) in wavelengths.
        accuracy: the relative rms error; at least 1e-6.
    """

    def __init__(
        self, grid: ImageGrid, uvw: Double, accuracy: float = ACCURACY, nthreads: int = 1
    ) -> None:
        self.grid, self.uvw = grid, uvw
        self._stacks = grid.w_phase(np.abs(uvw[:, 2]).max(initial=0)) > accuracy / 10
        self._options = {"epsilon": accuracy, "nthreads": nthreads, "do_wstacking": self._stacks}

    def forward(self, image: Single) -> Complex:
        if not len(self.uvw) or not image.any():
            return np.zeros(len(self.uvw), np.complex64)
        plane = (image * self._pixel_gain())[None]
        arguments = self._coordinates(), _ONE_CHANNEL, plane, *_ONE_BIN, self.grid.cell
        return wgridder.model(*arguments, **self._options)[:, 0]

    def adjoint(self, values: Complex) -> Single:
        """Return the real part of Φ† applied to (sample,) values."""
        if not len(self.uvw):
            return np.zeros(self.grid.shape, np.float32)
        column = np.ascontiguousarray(values, np.complex64)[:, None]
        arguments = self._coordinates(), _ONE_CHANNEL, column, *_ONE_BIN, *self.grid.shape
        # In single precision the crowded cells at the centre of the uv plane lose their digits.
        plane = wgridder.dirty(*arguments, self.grid.cell, double_accum=True, **self._options)[0]
        gain = self._pixel_gain()
        return np.where(gain > 0, plane, np.float32(0)) * gain

    def add_adjoint(self, values: Complex, image: Single) -> None:
        image += self.adjoint(values)

    def _coordinates(self) -> Double:
        """Return (-v, u, w), with which the gridder's image is the FITS plane."""
        swapped = self.uvw[:, [1, 0, 2]]
        swapped[:, 0] *= -1
        return np.ascontiguousarray(swapped)

    def _pixel_gain(self) -> Single:
        """Return n where the gridder divides by it, and zero beyond the horizon."""
        n = np.sqrt(np.maximum(1 - self.grid.radius_squared(), 0)).astype(np.float32)
        return n if self._stacks else (n > 0).astype(np.float32)
