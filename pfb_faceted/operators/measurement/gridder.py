"""The measurement operator Φ of one band, on the w-gridder of codex-africanus."""

from typing import Any, Protocol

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
from pfb_faceted.operators.transforms.resampling import AxisResampler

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
# On a smaller image the kernel's margins take up what coarser pixels save.
_LEAST_RESAMPLED = 384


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

    Pixels beyond the horizon are neither read nor written. An image usually has more pixels than
    its longest baseline needs, above all in its lower bands. Where the transforms are most of the
    cost, it is resampled to the coarsest pixels that hold every baseline.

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
        self.accuracy = accuracy
        self._nthreads = nthreads
        self._longest = np.zeros(3)
        for at in self.storage.spans(len(uvw)):
            self._longest = np.maximum(self._longest, [np.abs(axis).max() for axis in uvw[at].T])
        self._w_phase = grid.w_phase(self._longest[2])
        self._last_pixels: _Pixels | None = None

    @property
    def _stacks(self) -> bool:
        return self._w_phase > self.accuracy / 10

    def forward(self, image: Float32Array) -> Complex64Array:
        values = self.storage.new(len(self.uvw), np.complex64)
        if not image.any():
            for at in self.storage.spans(len(values)):
                values[at] = 0
            return values
        pixels = self._pixels()
        plane = pixels.from_image(image)[None]
        for at in self.storage.batches(len(values)):
            arguments = self._coordinates(at), _ONE_CHANNEL, plane, *_ONE_BIN
            values[at] = wgridder.model(*arguments, **self._options(pixels))[:, 0]
        return values

    def residual(self, data: Complex64Array, image: Float32Array) -> Complex64Array:
        """Return the data less the visibilities of an image."""
        values = self.forward(image)
        for at in self.storage.spans(len(values)):
            np.subtract(data[at], values[at], out=values[at])
        return values

    def image(self, values: Column) -> Float32Array:
        """Return the real part of Φ† applied to (visibility,) values."""
        pixels = self._pixels()
        plane = np.zeros(pixels.shape, np.float32)
        # In single precision the crowded cells at the centre of the uv plane lose their last digits.
        options = self._options(pixels) | {"double_accum": self.accuracy < COARSEST}
        for at in self.storage.batches(len(self.uvw)):
            column = np.ascontiguousarray(values(at), np.complex64)[:, None]
            arguments = self._coordinates(at), _ONE_CHANNEL, column, *_ONE_BIN, *pixels.shape
            plane += wgridder.dirty(*arguments, **options)[0]
        return pixels.to_image(plane)

    def add_adjoint(self, values: Complex64Array, image: Float32Array) -> None:
        image += self.image(values.__getitem__)

    def _options(self, pixels: "_Pixels") -> dict[str, Any]:
        return {
            "cell": pixels.cells[0],
            "celly": pixels.cells[1],
            "epsilon": self.accuracy,
            "nthreads": self._nthreads,
            "do_wstacking": self._stacks,
        }

    def _coordinates(self, at: slice) -> Float64Array:
        """Return (-v, u, w), with which the gridder's image is the FITS plane."""
        return self.uvw[at] @ SWAP

    def _pixels(self) -> "_Pixels":
        if self._last_pixels is None or self._last_pixels.accuracy != self.accuracy:
            self._last_pixels = _Pixels(self.grid, self._longest, self.accuracy, self._stacks)
        return self._last_pixels


class _Pixels:
    """The pixels on which the gridder works.

    Args:
        longest: the greatest |u|, |v| and |w|, in wavelengths.
        divides_by_n: whether the gridder does, which is then undone.

    Attributes:
        shape, cells: their number and their size in radians, down and across.
    """

    def __init__(
        self, grid: ImageGrid, longest: Float64Array, accuracy: float, divides_by_n: bool
    ) -> None:
        self.accuracy = accuracy
        self._divides_by_n = divides_by_n
        highest = np.ones(2)
        edges = np.array(grid.shape) * grid.cell / 2
        if min(grid.shape) >= _LEAST_RESAMPLED and np.hypot(*edges) < 0.5:
            # Away from the centre the w-term adds to a fringe's frequency. The factor allows for
            # 1 / n, and for the kernel's reach beyond the edge.
            highest = (longest[[1, 0]] + 1.5 * edges * longest[2]) * grid.cell
        pairs = zip(grid.shape, highest, strict=True)
        self._axes = [AxisResampler(size, limit, accuracy / 4) for size, limit in pairs]
        self.shape = tuple(axis.size for axis in self._axes)
        self.cells = [axis.spacing * grid.cell for axis in self._axes]

    def from_image(self, image: Float32Array) -> Float32Array:
        """Return the fluxes that the gridder is to predict for a (y, x) model."""
        down, across = self._axes
        return np.multiply(across.down(down.down(image)), self._gain(), order="C")

    def to_image(self, plane: Float32Array) -> Float32Array:
        """The adjoint of `from_image`, which overwrites `plane`."""
        down, across = self._axes
        gain = self._gain()
        plane[gain == 0] = 0
        plane *= gain
        return np.ascontiguousarray(down.up(across.up(plane)))

    def _gain(self) -> Float32Array:
        """Return n where the gridder divides by it, and zero beyond the horizon."""
        down, across = (
            ((np.arange(size) - size // 2) * cell) ** 2
            for size, cell in zip(self.shape, self.cells, strict=True)
        )
        if down[0] + across[0] < 0.5:
            squares = (1 - down).astype(np.float32)[:, None] - across.astype(np.float32)
        else:
            squares = np.maximum(1 - (down[:, None] + across), 0).astype(np.float32)
        return np.sqrt(squares) if self._divides_by_n else np.sign(squares)
