"""The exact operator of a field whose w-term is a few radians at most.

    exp(2πi w (n - 1)) = exp(-ia) Σ_k (2 - δ_k0) i^k J_k(a) T_k(z)

Here a = π w d, d is the greatest 1 - n, and z = 1 - 2 (1 - n) / d runs from -1 to 1. The screens
T_k(z) are real, so each takes a real FFT, and four of them share one vector. A w-gridder visits
each visibility once for each w-plane under its kernel; this visits it once for each four terms that
its own w needs.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from ducc0 import fft
from scipy import special

from pfb_faceted.core.geometry import Complex64Array, Float32Array, Float64Array
from pfb_faceted.operators.kernels.jit import inlined, kernel
from pfb_faceted.operators.kernels.simd import eight, lane, load_like, pack, pointer, store_whole
from pfb_faceted.operators.measurement.kaiser_bessel import KaiserBessel

# The terms in a vector, and the most taps of the kernel.
GROUP = 4
_TAPS = 8
# The kernel's table has so many rows for each grid point.
_OFFSETS = 512


def support_for(accuracy: float, padding: float) -> int:
    """Return the width, in grid points, of a Kaiser-Bessel kernel with that relative error."""
    return max(int(np.ceil(np.log(8 / accuracy) / (np.pi * np.sqrt(1 - 1 / padding)))), 2)


def least_phases(half_phase: float, accuracy: float) -> Float64Array:
    """Return, for each group of terms that a = `half_phase` needs, the least |a| that needs it."""
    phases = np.linspace(0, half_phase, 64)
    least = [0.0]
    while (is_needed := abs(special.jv(GROUP * len(least), phases)) > accuracy / 4).any():
        least.append(phases[is_needed.argmax() - 1])
    return np.array(least)


class WSeries:
    """V = Σ I exp(2πi (ul + vm + w(n - 1))), on pixels that are well above the horizon.

    Args:
        shape, cells: the even numbers of pixels and their sizes in radians, down and across.
        longest: the visibilities' greatest |u|, |v| and |w|, in wavelengths.
        accuracy: the relative rms error.
        padding: of the FFTs. `support_for` it must be at most eight.
    """

    def __init__(
        self,
        shape: tuple[int, ...],
        cells: list[float],
        longest: Float64Array,
        accuracy: float,
        padding: float,
    ) -> None:
        self._shape = shape
        self._cells = cells
        self._accuracy = accuracy
        support = support_for(accuracy, padding)
        self._kernel = KaiserBessel(support, padding)
        self._padded = [2 * fft.good_size(int(np.ceil(n * padding / 2)), True) for n in shape]
        self._scales = -cells[0] * self._padded[0], cells[1] * self._padded[1]
        # The kernel reaches past u = 0, so the uv grid begins at the column -support.
        self._columns = int(longest[0] * self._scales[1]) + 2 * support + 2
        offsets = np.arange(support) + 1 - support / 2 - np.linspace(0, 1, _OFFSETS + 1)[:, None]
        self._taps = np.zeros((_OFFSETS + 2, _TAPS), np.float32)
        self._taps[:-1, :support] = self._kernel.at(offsets)
        corner = sum((size / 2 * cell) ** 2 for size, cell in zip(shape, cells, strict=True))
        self._depth = corner / (1 + np.sqrt(1 - corner))
        self._greatest_w = max(longest[2], 1e-30)
        self._groups = [self._group(*each) for each in enumerate(self._least_w())]

    def forward(self, image: Float32Array, uvw: Float64Array, values: Complex64Array) -> None:
        """Set the (visibility,) values from a (y, x) image."""
        values[...] = 0
        height, width = self._shape
        for screens, arguments in zip(self._screens(image), self._groups, strict=False):
            lines = np.zeros((height, self._padded[1], GROUP), np.float32)
            lines[:, : width // 2] = screens[:, width // 2 :]
            lines[:, -width // 2 :] = screens[:, : width // 2]
            half = fft.r2c(lines, axes=(1,))
            del lines
            plane = np.zeros((self._padded[0], self._columns, GROUP), np.complex64)
            self._unfold(half[height // 2 :], plane[: height // 2])
            self._unfold(half[: height // 2], plane[-height // 2 :])
            del half
            fft.c2c(plane, axes=(0,), out=plane)
            _degrid(plane, uvw, *arguments, values)

    def add_adjoint(self, values: Complex64Array, uvw: Float64Array, image: Float32Array) -> None:
        """Add the real part of the adjoint of (visibility,) values to a (y, x) image."""
        height = self._shape[0]
        for screens, arguments in zip(self._screens(1), self._groups, strict=False):
            plane = np.zeros((self._padded[0], self._columns, GROUP), np.complex64)
            _grid(plane, uvw, *arguments, values)
            fft.c2c(plane, axes=(0,), forward=False, out=plane)
            half = np.zeros((height, self._padded[1] // 2 + 1, GROUP), np.complex64)
            self._fold(plane[: height // 2], half[height // 2 :])
            self._fold(plane[-height // 2 :], half[: height // 2])
            del plane
            options = {"forward": False, "allow_overwriting_input": True}
            lines = fft.c2r(half, axes=(1,), lastsize=self._padded[1], **options)
            del half
            _add_products(lines, screens, image)

    def _least_w(self) -> Float64Array:
        per_w = np.pi * self._depth
        return least_phases(per_w * self._greatest_w, self._accuracy) / per_w

    def _group(self, number: int, least_w: float) -> tuple[Any, ...]:
        """Return the kernels' arguments for one group of terms."""
        greatest = np.pi * self._depth * self._greatest_w
        # Linear interpolation errs by an eighth of the squared step, which is twice that in a.
        knots = int(greatest / np.sqrt(self._accuracy / 4)) + 1
        phases = np.arange(knots + 2)[:, None] * greatest / knots
        orders = GROUP * number + np.arange(GROUP)
        gains = np.exp(-1j * phases) * (2 - (orders == 0)) * 1j**orders * special.jv(orders, phases)
        # A term's product with these two gives the real and the imaginary part of its value.
        table = np.stack([gains.conj(), 1j * gains.conj()], axis=1).astype(np.complex64)
        numbers = (*self._scales, knots / self._greatest_w, least_w)
        return tuple(map(float, numbers)), self._kernel.support, self._taps, table

    def _screens(self, image: Float32Array | int) -> Iterator[Float32Array]:
        """Yield the image times the gridding correction and each group's (y, x, term) screens."""
        down, across = (
            (((np.arange(size) - size // 2) * cell) ** 2 / self._depth).astype(np.float32)
            for size, cell in zip(self._shape, self._cells, strict=True)
        )
        corrections = map(self._kernel.correction, self._shape, self._padded)
        now = image * np.outer(*corrections)
        before = np.empty_like(now)
        screens = np.empty((*self._shape, GROUP), np.float32)
        for number in range(len(self._groups)):
            _next_screens(down, across, self._depth, number == 0, before, now, screens)
            yield screens

    def _mirrored(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the grid's columns before u = 0 and past Nyquist, and those that they mirror."""
        columns = np.arange(self._columns)
        frequencies = (columns - self._kernel.support) % self._padded[1]
        is_mirrored = frequencies > self._padded[1] // 2
        return columns[is_mirrored], self._padded[1] - frequencies[is_mirrored]

    def _unfold(self, half: Complex64Array, plane: Complex64Array) -> None:
        """Copy the rows' spectra into the uv grid."""
        direct = plane[:, self._kernel.support :][:, : half.shape[1]]
        direct[...] = half[:, : direct.shape[1]]
        columns, sources = self._mirrored()
        plane[:, columns] = half[:, sources].conj()

    def _fold(self, plane: Complex64Array, half: Complex64Array) -> None:
        """The adjoint of `_unfold`, halved where the inverse real FFT counts a column twice."""
        direct = plane[:, self._kernel.support :][:, : half.shape[1]]
        np.multiply(direct, np.float32(0.5), out=half[:, : direct.shape[1]])
        for column, source in zip(*self._mirrored(), strict=True):
            half[:, source] += np.float32(0.5) * plane[:, column].conj()
        half[:, [0, -1]] *= 2


@kernel("void(f4[::1], f4[::1], f4, b1, f4[:,::1], f4[:,::1], f4[:,:,::1])")
def _next_screens(
    down: Float32Array,
    across: Float32Array,
    depth: float,
    is_first: bool,
    before: Float32Array,
    now: Float32Array,
    screens: Float32Array,
) -> None:
    """Take four steps of T_(k+1) = 2z T_k - T_(k-1). `down + across` is (l² + m²) / depth."""
    one = np.float32(1)
    for y in range(len(down)):
        terms = pointer(screens[y])
        last = pointer(before[y])
        present = pointer(now[y])
        for x in range(len(across)):
            square = down[y] + across[x]
            z = one - (square + square) / (one + np.sqrt(one - depth * square))
            term = present[x]
            earlier = z * term if is_first else last[x]
            for step in range(GROUP):
                terms[GROUP * x + step] = term
                earlier, term = term, (z + z) * term - earlier
            last[x] = earlier
            present[x] = term


@kernel("void(f4[:,:,::1], f4[:,:,::1], f4[:,::1])")
def _add_products(lines: Float32Array, screens: Float32Array, image: Float32Array) -> None:
    """Add the sum of each term's screen times its image, whose rows begin at their centres."""
    height, width = image.shape
    for y in range(height):
        for x in range(width):
            at = x - width // 2
            total = np.float32(0)
            for step in range(GROUP):
                total += lines[y, at, step] * screens[y, x, step]
            image[y, x] += total


@inlined
def _between(table: Any, at: int, step: int, share: float) -> Any:
    """Return the vector that is `share` of the way from one in a table to the next."""
    first = load_like(table, at, eight(share))
    return first + eight(share) * (load_like(table, at + step, first) - first)


@inlined
def _first_point(place: float, support: int, table: Float32Array, taps: Any, at: int) -> int:
    """Return the first grid point under the kernel, and put its values at `taps[at]`."""
    shifted = place + 1 - support / 2
    first = np.floor(shifted)
    offset = np.float32((shifted - first) * _OFFSETS)
    row = int(offset)
    store_whole(taps, at, _between(pointer(table), _TAPS * row, _TAPS, offset - np.float32(row)))
    return int(first)


@inlined
def _locate(plane: Any, uvw: Any, numbers: Any, support: int, table: Any, taps: Any) -> Any:
    """Return the first row and column under the kernel, and -1 if mirrored to u ≥ 0 or else 1."""
    mirror = -1.0 if uvw[0] < 0 else 1.0
    row = _first_point(mirror * uvw[1] * numbers[0], support, table, taps, 0)
    column = _first_point(mirror * uvw[0] * numbers[1], support, table, taps, _TAPS)
    return row % len(plane), column + support, mirror


@inlined
def _gains(table: Any, w: float, knots_per_w: float) -> Any:
    """Return the two vectors of `WSeries._group` at a w; at -w the gains are conjugated."""
    place = abs(w) * knots_per_w
    knot = int(place)
    share = np.float32(place - knot)
    values = pointer(table)
    first = _between(values, 16 * knot, 16, share)
    second = _between(values, 16 * knot + 8, 16, share)
    if w < 0:
        return first * _signs(), second * (eight(np.float32(0)) - _signs())
    return first, second


@inlined
def _signs() -> Any:
    one = np.float32(1)
    return pack((one, -one, one, -one, one, -one, one, -one))


@inlined
def _sum(vector: Any) -> Any:
    total = np.float32(0)
    for index in range(8):
        total += lane(vector, index)
    return total


_ARGUMENTS = "c8[:,:,::1], f8[:,::1], UniTuple(f8,4), i8, f4[:,::1], c8[:,:,::1], c8[::1]"


@kernel(f"void({_ARGUMENTS})")
def _degrid(
    plane: Complex64Array,
    uvw: Float64Array,
    numbers: Any,
    support: int,
    table: Float32Array,
    gains: Complex64Array,
    values: Complex64Array,
) -> None:
    """Add one group of terms to the values."""
    cells = pointer(plane)
    scratch = np.empty(2 * _TAPS, np.float32)
    for sample in range(len(values)):
        if abs(uvw[sample, 2]) < numbers[3]:
            continue
        row, column, mirror = _locate(plane, uvw[sample], numbers, support, table, pointer(scratch))
        total = eight(np.float32(0))
        for down in range(support):
            row = 0 if row == len(plane) else row
            at = 8 * (row * plane.shape[1] + column)
            line = eight(np.float32(0))
            for across in range(support):
                line = line + eight(scratch[_TAPS + across]) * load_like(
                    cells, at + 8 * across, line
                )
            total = total + eight(scratch[down]) * line
            row += 1
        real, imaginary = _gains(gains, mirror * uvw[sample, 2], numbers[2])
        values[sample] += complex(_sum(total * real), mirror * _sum(total * imaginary))


@kernel(f"void({_ARGUMENTS})")
def _grid(
    plane: Complex64Array,
    uvw: Float64Array,
    numbers: Any,
    support: int,
    table: Float32Array,
    gains: Complex64Array,
    values: Complex64Array,
) -> None:
    """The adjoint of `_degrid`."""
    cells = pointer(plane)
    scratch = np.empty(2 * _TAPS, np.float32)
    for sample in range(len(values)):
        if abs(uvw[sample, 2]) < numbers[3]:
            continue
        row, column, mirror = _locate(plane, uvw[sample], numbers, support, table, pointer(scratch))
        real, imaginary = _gains(gains, mirror * uvw[sample, 2], numbers[2])
        value = values[sample]
        terms = eight(value.real) * real + eight(np.float32(mirror) * value.imag) * imaginary
        for down in range(support):
            row = 0 if row == len(plane) else row
            at = 8 * (row * plane.shape[1] + column)
            line = eight(scratch[down]) * terms
            for across in range(support):
                old = load_like(cells, at + 8 * across, line)
                store_whole(cells, at + 8 * across, old + eight(scratch[_TAPS + across]) * line)
            row += 1
