"""The measurement operator Φ of one band, on the w-gridder of codex-africanus."""

from typing import Protocol

import numpy as np
from africanus.gridding import wgridder

from pfb_faceted.core.column_storage import ColumnStorage
from pfb_faceted.core.geometry import (
    LIGHT_SPEED,
    Complex64Array,
    Float32Array,
    Float64Array,
    ImageGrid,
)
from pfb_faceted.core.groups import Column

# The finest and the coarsest relative error. ducc chooses its kernel by the CPU's vector length and
# the number of visibilities, so two runs agree only as far as the coarsest allows: to 60 dB.
ACCURACY = 1e-5
COARSEST = 1e-3
# The gridder's errors over the rms of the residual.
ERROR_SHARE = 0.02
# Coordinates are in wavelengths, so the gridder sees one channel with a wavelength of a metre.
_ONE_CHANNEL = np.array([LIGHT_SPEED])
SWAP = np.array([[0.0, 1, 0], [-1, 0, 0], [0, 0, 1]])
_ONE_BIN = np.array([0]), np.array([1])


def accuracy_for(misfit: float, signal: float) -> float:
    """Return an accuracy whose errors vanish in a residual, given its χ² and that of the data."""
    if not (0 < misfit < np.inf and 0 < signal < np.inf):
        return ACCURACY
    return float(np.clip(ERROR_SHARE * np.sqrt(misfit / signal), ACCURACY, COARSEST))


class Measurement(Protocol):
    """A linear map from a real (y, x) image to (visibility,) complex values."""

    def forward(self, image: Float32Array) -> Complex64Array:
        """Return the visibilities of an image."""

    def add_adjoint(self, values: Complex64Array, image: Float32Array) -> None:
        """Add the real part of the adjoint of `values` to an image."""


class Gridder:
    """V = Σ I exp(2πi (ul + vm + w(n - 1))), with I in Jy/pixel and no 1/n.

    Pixels beyond the horizon are neither read nor written.

    Args:
        uvw: (visibility, 3) in wavelengths.

    Attributes:
        accuracy: the relative rms error, at least 1e-6. It may be changed between calls.
    """

    def __init__(
        self,
        grid: ImageGrid,
        uvw: Float64Array,
        accuracy: float = ACCURACY,
        nthreads: int = 1,
        storage: ColumnStorage | None = None,
    ) -> None:
        self.grid = grid
        self.uvw = uvw
        self.storage = storage or ColumnStorage()
        deepest = max((np.abs(uvw[at, 2]).max() for at in self.storage.spans(len(uvw))), default=0)
        self.accuracy = accuracy
        self._nthreads = nthreads
        self._w_phase = grid.w_phase(deepest)

    @property
    def _stacks(self) -> bool:
        return self._w_phase > self.accuracy / 10

    @property
    def _options(self) -> dict[str, object]:
        return {"epsilon": self.accuracy, "nthreads": self._nthreads, "do_wstacking": self._stacks}

    def forward(self, image: Float32Array) -> Complex64Array:
        values = self.storage.new(len(self.uvw), np.complex64)
        plane = (image * self._pixel_gain())[None] if image.any() else None
        for at in self.storage.batches(len(values)):
            if plane is None:
                values[at] = 0
            else:
                arguments = self._coordinates(at), _ONE_CHANNEL, plane, *_ONE_BIN, self.grid.cell
                values[at] = wgridder.model(*arguments, **self._options)[:, 0]
        return values

    def residual(self, data: Complex64Array, image: Float32Array) -> Complex64Array:
        """Return the data less the visibilities of an image."""
        values = self.forward(image)
        for at in self.storage.spans(len(values)):
            np.subtract(data[at], values[at], out=values[at])
        return values

    def image(self, values: Column) -> Float32Array:
        """Return the real part of Φ† applied to (visibility,) values."""
        plane = np.zeros(self.grid.shape, np.float32)
        for at in self.storage.batches(len(self.uvw)):
            column = np.ascontiguousarray(values(at), np.complex64)[:, None]
            arguments = self._coordinates(at), _ONE_CHANNEL, column, *_ONE_BIN, *self.grid.shape
            # In single precision the crowded cells at the centre of the uv plane lose their digits.
            planes = wgridder.dirty(*arguments, self.grid.cell, double_accum=True, **self._options)
            plane += planes[0]
        gain = self._pixel_gain()
        return np.where(gain > 0, plane, np.float32(0)) * gain

    def add_adjoint(self, values: Complex64Array, image: Float32Array) -> None:
        image += self.image(values.__getitem__)

    def _coordinates(self, at: slice) -> Float64Array:
        """Return (-v, u, w), with which the gridder's image is the FITS plane."""
        return self.uvw[at] @ SWAP

    def _pixel_gain(self) -> Float32Array:
        """Return n where the gridder divides by it, and zero beyond the horizon."""
        n = np.sqrt(np.maximum(1 - self.grid.radius_squared(), 0)).astype(np.float32)
        return n if self._stacks else (n > 0).astype(np.float32)
