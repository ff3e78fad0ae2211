"""The exact operator by w-projection, with a kernel that is a product of one for each axis.

    n - 1 = -curvature · (l² + m²) + remainder

The first part's w-term is a chirp along each axis, which the kernels apply. So a pass takes one
real FFT, and a visibility costs what its own w needs. A w-gridder takes as many FFTs as the
greatest w needs, though most arrays have few such baselines. On a wide field, each further term of
the remainder's Taylor series takes a rougher pass.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from ducc0 import fft

from pfb_faceted.core.geometry import Complex64Array, Float32Array, Float64Array, ImageGrid
from pfb_faceted.core.groups import Column
from pfb_faceted.core.rows import Uvw
from pfb_faceted.core.threads import strips
from pfb_faceted.operators.kernels.jit import inlined, kernel
from pfb_faceted.operators.kernels.simd import (
    eight,
    lane,
    load_like,
    pack,
    pointer,
    prefetch,
    store_whole,
)
from pfb_faceted.operators.measurement.w_kernels import BLOCK, PADDING, POWERS, kernels_for

# The rows that are transformed at a time, which stay in the processor's cache.
_STRIP = 32
# The visibilities that are gridded in the time that the memory takes to answer.
_AHEAD = 4

# Yields slices that cover the visibilities.
Spans = Callable[[], Iterator[slice]]


@dataclass(frozen=True)
class Paraboloid:
    """The paraboloid that is nearest to n - 1 on an image above the horizon.

    Attributes:
        excess: its curvature less one half.
        greatest: the greatest magnitude of the remainder.
    """

    excess: float
    greatest: float

    @classmethod
    def of(cls, grid: ImageGrid) -> "Paraboloid":
        corner = (grid.ny**2 + grid.nx**2) * (grid.cell / 2) ** 2
        # Touching here makes the remainder as low at the corner as it is high further in.
        excess = float(_excess_at(np.float64((2 * 2**0.5 - 2) * corner)))
        return cls(excess, float(corner * (_excess_at(np.float64(corner)) - excess)))

    def remainder(self, squares: Float32Array) -> Float32Array:
        """Return it over `greatest`, given l² + m²."""
        return squares * (self.excess - _excess_at(squares)) / np.float32(self.greatest)

    def edge_phase(self, length: float) -> float:
        """Return the chirp's phase for a w of one wavelength, half of `length` radians out."""
        return float(2 * np.pi * (0.5 + self.excess) * (length / 2) ** 2)


def _excess_at(squares: Any) -> Any:
    """Return (1 - n) / (l² + m²) - ½, without cancellation."""
    return squares / (2 * (1 + np.sqrt(1 - squares)) ** 2)


def padded_shape(grid: ImageGrid) -> list[int]:
    """Return that of the FFT."""
    return [2 * fft.good_size(int(np.ceil(n * PADDING / 2)), True) for n in grid.shape]


class WProjection:
    """One term of V = Σ I exp(2πi (ul + vm + w(n - 1))). The kernels must be shorter than the FFT.

    Args:
        longest: the visibilities' greatest |u|, |v| and |w|, in wavelengths.
        accuracy: the term's relative rms error.
        order: its power of the remainder.
    """

    def __init__(self, grid: ImageGrid, longest: Float64Array, accuracy: float, order: int) -> None:
        self._grid = grid
        self._order = order
        self._paraboloid = paraboloid = Paraboloid.of(grid)
        self._padded = padded_shape(grid)
        lengths = grid.cell * np.array(self._padded)
        phases = np.array([paraboloid.edge_phase(length / PADDING) for length in lengths])
        kernels = kernels_for(accuracy, phases.max() * longest[2])
        # The kernel reaches past u = 0, so the uv grid begins at the column -margin.
        self._margin = int(kernels.intervals[:, 0].max()) // 2 + 1
        self._columns = int(longest[0] * lengths[1]) + 2 * self._margin + BLOCK + 1
        self._corrections = list(map(kernels.taper.correction, grid.shape, self._padded))
        remainder_phase = 2 * np.pi * paraboloid.greatest
        numbers = (-lengths[0], lengths[1], *(phases / kernels.step), remainder_phase)
        self._arguments = (
            tuple(map(float, numbers)),
            self._margin,
            order,
            kernels.intervals,
            kernels.blocks,
            np.empty((2, 2 * self._margin + BLOCK), np.complex64),
        )

    def add_forward(
        self, image: Float32Array, uvw: Uvw, spans: Spans, values: Complex64Array
    ) -> None:
        """Add those of a (y, x) image to the (visibility,) values."""
        middle = self._grid.nx // 2
        plane = np.zeros((self._padded[0], self._columns), np.complex64)
        lines = np.zeros((_STRIP, self._padded[1]), np.float32)
        sources, signs = self._sources()
        for rows, wrapped in self._strips():
            pixels = image[rows] * self._gain(rows)
            if pixels.any():
                used = lines[: len(pixels)]
                used[:, :middle] = pixels[:, middle:]
                used[:, -middle:] = pixels[:, :middle]
                _unfold(fft.r2c(used, axes=(1,)), sources, signs, plane[wrapped])
        fft.c2c(plane, axes=(0,), out=plane)
        for at in spans():
            _degrid(plane, np.ascontiguousarray(uvw[at]), *self._arguments, values[at])

    def add_adjoint(self, values: Column, uvw: Uvw, spans: Spans, image: Float32Array) -> None:
        """Add the real part of the adjoint of (visibility,) values to a (y, x) image."""
        middle = self._grid.nx // 2
        plane = np.zeros((self._padded[0], self._columns), np.complex64)
        for at in spans():
            column = np.ascontiguousarray(values(at), np.complex64)
            _grid(plane, np.ascontiguousarray(uvw[at]), *self._arguments, column)
        fft.c2c(plane, axes=(0,), forward=False, out=plane)
        sources, signs = self._sources()
        for rows, wrapped in self._strips():
            half = np.zeros((rows.stop - rows.start, self._padded[1] // 2 + 1), np.complex64)
            _fold(plane[wrapped], sources, signs, half)
            lines = fft.c2r(half, axes=(1,), lastsize=self._padded[1], forward=False)
            pixels = np.hstack([lines[:, -middle:], lines[:, :middle]])
            pixels *= self._gain(rows)
            image[rows] += pixels

    def _strips(self) -> Iterator[tuple[slice, slice]]:
        """Yield rows of the image, and their places in the FFT, which begins at its centre."""
        middle = self._grid.ny // 2
        for first, place in ((0, self._padded[0] - middle), (middle, 0)):
            for start, stop in strips(middle, _STRIP):
                yield slice(first + start, first + stop), slice(place + start, place + stop)

    def _gain(self, rows: slice) -> Float32Array:
        """Return the gridding correction times the term's screen."""
        grid = self._grid
        gain = self._corrections[0][rows, None] * self._corrections[1]
        if self._order:
            down, across = (
                np.square((np.arange(size, dtype=np.float32) - size // 2) * np.float32(grid.cell))
                for size in grid.shape
            )
            gain *= self._paraboloid.remainder(down[rows, None] + across) ** self._order
        return gain

    def _sources(self) -> tuple[np.ndarray, Float32Array]:
        """Return each column's place in a row's real FFT, and -1 if it is conjugated or else 1."""
        width = self._padded[1]
        frequencies = (np.arange(self._columns) - self._margin) % width
        signs = np.where(frequencies > width // 2, -1, 1).astype(np.float32)
        return np.minimum(frequencies, width - frequencies), signs


_FOLDING = "void(c8[:,::1], i8[::1], f4[::1], c8[:,::1])"


@kernel(_FOLDING)
def _unfold(half: Complex64Array, sources: Any, signs: Float32Array, plane: Complex64Array) -> None:
    """Copy the rows' spectra into the uv grid."""
    for y in range(len(half)):
        spectrum = pointer(half[y])
        row = pointer(plane[y])
        for column, source in enumerate(sources):
            row[2 * column] = spectrum[2 * source]
            row[2 * column + 1] = signs[column] * spectrum[2 * source + 1]


@kernel(_FOLDING)
def _fold(plane: Complex64Array, sources: Any, signs: Float32Array, half: Complex64Array) -> None:
    """The adjoint of `_unfold`, halved where the inverse real FFT counts a column twice."""
    share = np.float32(0.5)
    for y in range(len(half)):
        spectrum = pointer(half[y])
        row = pointer(plane[y])
        for column, source in enumerate(sources):
            spectrum[2 * source] += share * row[2 * column]
            spectrum[2 * source + 1] += share * signs[column] * row[2 * column + 1]
        half[y, 0] *= 2
        half[y, -1] *= 2


@inlined
def _alternating(even: Any, odd: Any) -> Any:
    return pack((even, odd, even, odd, even, odd, even, odd))


@inlined
def _swapped(z: Any) -> Any:
    """Return a vector of four complex numbers with the parts of each exchanged."""
    return pack(
        (
            lane(z, 1),
            lane(z, 0),
            lane(z, 3),
            lane(z, 2),
            lane(z, 5),
            lane(z, 4),
            lane(z, 7),
            lane(z, 6),
        )
    )


@inlined
def _times_i(z: Any) -> Any:
    return _swapped(z) * _alternating(np.float32(-1), np.float32(1))


@inlined
def _sum(vector: Any) -> Any:
    total = np.float32(0)
    for index in range(8):
        total += lane(vector, index)
    return total


@inlined
def _taps(place: float, phase: float, intervals: Any, blocks: Any, taps: Any) -> Any:
    """Fill the taps for a phase in table steps. Return the first grid point, and their number."""
    interval = int(abs(phase))
    share = eight(np.float32(abs(phase) - interval))
    support = intervals[interval, 0]
    shifted = place + 1 - support / 2
    first = np.floor(shifted)
    offset = eight(np.float32(shifted - first - 0.5))
    signs = _alternating(np.float32(1), np.float32(-1 if phase < 0 else 1))
    for block in range((support + BLOCK - 1) // BLOCK):
        at = 16 * POWERS * (intervals[interval, 1] + block)
        total = eight(np.float32(0))
        for _ in range(POWERS):
            coefficient = load_like(blocks, at, total) + share * load_like(blocks, at + 8, total)
            total = total * offset + coefficient
            at += 16
        store_whole(taps, 8 * block, total * signs)
    return int(first), support


@inlined
def _fetch(plane: Complex64Array, uvw: Float64Array, at: int, numbers: Any, margin: int) -> None:
    """Start bringing the middle of a later visibility's kernel into the cache."""
    mirror = -1.0 if uvw[at, 0] < 0 else 1.0
    row = int(mirror * uvw[at, 1] * numbers[0])
    row = row + len(plane) if row < 0 else row
    column = int(mirror * uvw[at, 0] * numbers[1]) + margin
    for step in range(-4, 5):
        start = 2 * ((row + step) * plane.shape[1] + column)
        prefetch(pointer(plane), start - 8)
        prefetch(pointer(plane), start + 8)


@inlined
def _factor(phase: float, order: int) -> Any:
    """Return the Taylor series' (i · phase)^order / order!."""
    factor = np.complex64(1)
    for power in range(order):
        factor *= np.complex64(complex(0, phase / (power + 1)))
    return factor


_ARGUMENTS = (
    "c8[:,::1], f8[:,::1], UniTuple(f8,5), i8, i8, i8[:,::1], c8[:,:,:,::1], c8[:,::1], c8[::1]"
)


@kernel(f"void({_ARGUMENTS})")
def _degrid(
    plane: Complex64Array,
    uvw: Float64Array,
    numbers: Any,
    margin: int,
    order: int,
    intervals: Any,
    blocks: Complex64Array,
    scratch: Complex64Array,
    values: Complex64Array,
) -> None:
    """Add one term to the values. Those with u < 0 are mirrored."""
    height, width = plane.shape
    cells = pointer(plane)
    table = pointer(blocks)
    down = pointer(scratch[0])
    across = pointer(scratch[1])
    zero = eight(np.float32(0))
    for sample in range(len(values)):
        _fetch(plane, uvw, min(sample + _AHEAD, len(values) - 1), numbers, margin)
        mirror = -1.0 if uvw[sample, 0] < 0 else 1.0
        u = mirror * uvw[sample, 0]
        v = mirror * uvw[sample, 1]
        w = mirror * uvw[sample, 2]
        top, rows = _taps(v * numbers[0], w * numbers[2], intervals, table, down)
        left, columns = _taps(u * numbers[1], w * numbers[3], intervals, table, across)
        top = top + height if top < 0 else top
        real = zero
        imaginary = zero
        for column in range(0, columns, BLOCK):
            of_real = zero
            of_imaginary = zero
            for step in range(rows):
                row = top + step - height if top + step >= height else top + step
                line = load_like(cells, 2 * (row * width + margin + left + column), zero)
                of_real = of_real + eight(down[2 * step]) * line
                of_imaginary = of_imaginary + eight(down[2 * step + 1]) * line
            total = of_real + _times_i(of_imaginary)
            taps = load_like(across, 2 * column, zero)
            real = real + total * taps
            imaginary = imaginary + total * _swapped(taps)
        real = real * _alternating(np.float32(1), np.float32(-1))
        value = np.complex64(complex(_sum(real), np.float32(mirror) * _sum(imaginary)))
        values[sample] += value * _factor(uvw[sample, 2] * numbers[4], order)


@kernel(f"void({_ARGUMENTS})")
def _grid(
    plane: Complex64Array,
    uvw: Float64Array,
    numbers: Any,
    margin: int,
    order: int,
    intervals: Any,
    blocks: Complex64Array,
    scratch: Complex64Array,
    values: Complex64Array,
) -> None:
    """The adjoint of `_degrid`, whose conjugate taps are those of -w."""
    height, width = plane.shape
    cells = pointer(plane)
    table = pointer(blocks)
    down = pointer(scratch[0])
    across = pointer(scratch[1])
    for sample in range(len(values)):
        _fetch(plane, uvw, min(sample + _AHEAD, len(values) - 1), numbers, margin)
        mirror = -1.0 if uvw[sample, 0] < 0 else 1.0
        u = mirror * uvw[sample, 0]
        v = mirror * uvw[sample, 1]
        w = -mirror * uvw[sample, 2]
        top, rows = _taps(v * numbers[0], w * numbers[2], intervals, table, down)
        left, columns = _taps(u * numbers[1], w * numbers[3], intervals, table, across)
        top = top + height if top < 0 else top
        value = values[sample] * _factor(-uvw[sample, 2] * numbers[4], order)
        real = eight(value.real)
        imaginary = eight(np.float32(mirror) * value.imag)
        for column in range(0, columns, BLOCK):
            taps = load_like(across, 2 * column, real)
            line = real * taps + imaginary * _times_i(taps)
            turned = _times_i(line)
            for step in range(rows):
                row = top + step - height if top + step >= height else top + step
                at = 2 * (row * width + margin + left + column)
                old = load_like(cells, at, line) + eight(down[2 * step]) * line
                store_whole(cells, at, old + eight(down[2 * step + 1]) * turned)
