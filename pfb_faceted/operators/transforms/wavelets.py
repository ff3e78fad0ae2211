"""One level of a two-dimensional Daubechies transform with zero extension, on part of an image.

Along an axis, with the reversed filter g of length m, PyWavelets' `zero` mode is

    c[i] = Σ_t g[t] x[2i + 2 - m + t].

The kernels take (band, row, column) arrays whose last axis is contiguous. They work row by row,
with the half-filtered row in a small scratch array, so that it never leaves the cache. A
coefficient row holds its three details side by side, each padded to whole vectors, in the order
of PyWavelets' horizontal, vertical and diagonal.
"""

import threading
from typing import Any

import numpy as np
import pywt

from pfb_faceted.core.cube_storage import aligned_zeros
from pfb_faceted.core.geometry import Box, Float32Array
from pfb_faceted.operators.kernels.jit import inlined, kernel
from pfb_faceted.operators.kernels.simd import (
    LANES,
    leading,
    load,
    pointer,
    prefetch,
    splat,
    store,
    store_unzipped,
    zip_first,
    zip_second,
)

WAVELETS = tuple(f"db{order}" for order in range(1, 9))
LEVELS = 4
LONGEST_FILTER = 16
# Zeros before each scratch row, for the taps that reach past the edge.
_MARGIN = LONGEST_FILTER


def filter_taps(wavelet: str, scale: float = 1.0) -> Float32Array:
    """Return the (2, m) reversed low-pass and high-pass filters; a 2-D pass gains `scale`."""
    filters = pywt.Wavelet(wavelet)
    return (np.sqrt(scale) * np.array([filters.rec_lo, filters.rec_hi])).astype(np.float32)


def coefficient_box(tile: Box, image: Box, length: int) -> Box:
    """Return the coefficients that a tile owns, for a filter of `length` taps.

    The last tile of an axis also owns those that the zero extension adds past the image's edge.
    """
    if not tile.size:
        return Box(0, 0, 0, 0)
    bottom = tile.bottom + (length - 1) * (tile.bottom == image.bottom)
    right = tile.right + (length - 1) * (tile.right == image.right)
    return Box(tile.top // 2, bottom // 2, tile.left // 2, right // 2)


def haloed_box(tile: Box, length: int) -> Box:
    """Return a tile with the halo, above and to its left, that a filter of `length` taps reads."""
    if not tile.size:
        return tile
    top = max(tile.top // 2 * 2 + 2 - length, 0)
    left = max(tile.left // 2 * 2 + 2 - length, 0)
    return Box(top, tile.bottom, left, tile.right)


def padded(width: int) -> int:
    """Return `width` rounded up to whole vectors."""
    return -(-width // LANES) * LANES


class Scratch(threading.local):
    """Each thread's work arrays for analysis and synthesis, reused so that they stay in cache."""

    def __init__(self) -> None:
        self._kept: dict[tuple[object, ...], Float32Array] = {}

    def rows(self, use: object, *shape: int) -> Float32Array:
        """Return the array for this `use` and shape: zeros at first, then as it was last left."""
        key = (use, *shape)
        if key not in self._kept:
            self._kept[key] = aligned_zeros(*shape)
        return self._kept[key]

    def lines(self, use: object, haloed: Float32Array) -> Float32Array:
        """Return the `scratch` of the kernels. They rely on zeros beyond what one `use` writes."""
        return self.rows(use, 4, padded(haloed.shape[2] // 2) + 2 * LANES + _MARGIN)


@inlined
def _filter(source: Any, at: int, step: int, count: int, taps: Any, span: Any, sums: Any) -> Any:
    """Add `source[at + k * step]` times two filters to two sums.

    `span` is (terms, first tap of one filter, first tap of the other, distance between taps).
    """
    terms, one, other, stride = span
    first, second = sums
    for k in range(terms):
        values = load(source, at + k * step, count)
        first = first + values * splat(taps[one + k * stride])
        second = second + values * splat(taps[other + k * stride])
    return first, second


@inlined
def analyse_row(
    haloed: Float32Array,
    taps: Float32Array,
    start: Any,
    coarse: Float32Array,
    details: Float32Array,
    scratch: Float32Array,
    needed: Float32Array,
) -> None:
    """Compute one row of coefficients in every band.

    `start` is the (row, column) of `haloed` under the first tap of the row's first coefficient.
    `coarse` is (band, column) and `details` (band, 3 * padded columns). `needed`, shaped like
    `details`, is what the caller reads next: it is fetched from memory while the filters run.
    """
    bands, height, width = haloed.shape
    top, left = start
    length = taps.shape[1]
    line = scratch.shape[1]
    columns = coarse.shape[1]
    pitch = details.shape[1] // 3
    row_step = haloed.strides[1] // 4
    source = pointer(haloed)
    work = pointer(scratch)
    filters = pointer(taps)
    smooth = pointer(coarse)
    sharp = pointer(details)
    skip = max(-top, 0)
    down = (min(length, height - top) - skip, skip, length + skip, 1)
    evens = (length // 2, 0, length, 2)
    odds = (length // 2, 1, length + 1, 2)
    zeros = splat(0.0), splat(0.0)
    for band in range(bands):
        at = band * (haloed.strides[0] // 4) + (top + skip) * row_step
        # Filter down the columns, and keep even and odd columns in separate scratch rows.
        for x in range(0, width, LANES):
            low, high = _filter(source, at + x, row_step, width - x, filters, down, zeros)
            half = _MARGIN + x // 2
            store_unzipped(work, half, line + half, low)
            store_unzipped(work, 2 * line + half, 3 * line + half, high)
        # Filter along those rows, which gives the approximation and the three details.
        to_smooth = band * (coarse.strides[0] // 4)
        to_sharp = band * (details.strides[0] // 4)
        for x in range(0, columns, LANES):
            for detail in range(3):
                prefetch(pointer(needed), band * (needed.strides[0] // 4) + 3 * x + detail * LANES)
            at = _MARGIN + left // 2 + x
            sums = _filter(work, at, 1, LANES, filters, evens, zeros)
            low, high = _filter(work, line + at, 1, LANES, filters, odds, sums)
            store(smooth, to_smooth + x, columns - x, low)
            store(sharp, to_sharp + pitch + x, LANES, leading(high, columns - x))
            sums = _filter(work, 2 * line + at, 1, LANES, filters, evens, zeros)
            low, high = _filter(work, 3 * line + at, 1, LANES, filters, odds, sums)
            store(sharp, to_sharp + x, LANES, leading(low, columns - x))
            store(sharp, to_sharp + 2 * pitch + x, LANES, leading(high, columns - x))


@kernel("void(f4[:,:,:], f4[:,::1], UniTuple(i8,2), f4[:,:,:], f4[:,:,:], f4[:,::1])")
def analyse(
    haloed: Float32Array,
    taps: Float32Array,
    start: Any,
    coarse: Float32Array,
    details: Float32Array,
    scratch: Float32Array,
) -> None:
    """Compute one level of the transform of a haloed tile; see `analyse_row`.

    Args:
        haloed: (band, y, x) float32.
        taps: (2, m) from `filter_taps`.
        start: the (row, column) of `haloed` under the first tap of the first coefficient.
        coarse: (band, row, column) float32, which receives the approximation coefficients.
        details: (band, row, 3 * padded columns) float32, which receives the detail coefficients.
        scratch: from `Scratch.lines`.
    """
    for row in range(coarse.shape[1]):
        here = (start[0] + 2 * row, start[1])
        analyse_row(haloed, taps, here, coarse[:, row], details[:, row], scratch, details[:, row])


@inlined
def _merge_rows(
    coarse: Float32Array,
    details: Float32Array,
    taps: Float32Array,
    band: int,
    last: int,
    scratch: Float32Array,
) -> None:
    """Filter down the columns of the coefficient rows that end at `last`.

    The scratch rows become the low and high halves of an even image row, then of an odd one.
    """
    _, rows, columns = coarse.shape
    length = taps.shape[1]
    line = scratch.shape[1]
    pitch = details.shape[2] // 3
    smooth = pointer(coarse)
    sharp = pointer(details)
    work = pointer(scratch)
    filters = pointer(taps)
    skip = max(last - rows + 1, 0)
    terms = min(length // 2, last + 1) - skip
    low = (terms, 2 * skip, 2 * skip + 1, 2)
    high = (terms, length + 2 * skip, length + 2 * skip + 1, 2)
    up = -(coarse.strides[1] // 4)
    sharp_up = -(details.strides[1] // 4)
    at = band * (coarse.strides[0] // 4) - (last - skip) * up
    sharp_at = band * (details.strides[0] // 4) - (last - skip) * sharp_up
    zeros = splat(0.0), splat(0.0)
    for x in range(0, columns, LANES):
        prefetch(smooth, at - up + x)
        for detail in range(3):
            prefetch(sharp, sharp_at - sharp_up + 3 * x + detail * LANES)
        sums = _filter(smooth, at + x, up, columns - x, filters, low, zeros)
        even, odd = _filter(sharp, sharp_at + x, sharp_up, LANES, filters, high, sums)
        store(work, _MARGIN + x, LANES, even)
        store(work, 2 * line + _MARGIN + x, LANES, odd)
        sums = _filter(sharp, sharp_at + pitch + x, sharp_up, LANES, filters, low, zeros)
        even, odd = _filter(sharp, sharp_at + 2 * pitch + x, sharp_up, LANES, filters, high, sums)
        store(work, line + _MARGIN + x, LANES, even)
        store(work, 3 * line + _MARGIN + x, LANES, odd)


@kernel("void(f4[:,:,:], f4[:,::1], UniTuple(i8,2), f4[:,:,:], f4[:,:,:], f4[:,::1], b1)")
def synthesise(
    haloed: Float32Array,
    taps: Float32Array,
    start: Any,
    coarse: Float32Array,
    details: Float32Array,
    scratch: Float32Array,
    add: bool,
) -> None:
    """Write the adjoint of `analyse` to `haloed`, or add it. The details' padding must be zero."""
    bands, height, width = haloed.shape
    length = taps.shape[1]
    line = scratch.shape[1]
    target = pointer(haloed)
    work = pointer(scratch)
    filters = pointer(taps)
    low = (length // 2, 0, 1, 2)
    high = (length // 2, length, length + 1, 2)
    zeros = splat(0.0), splat(0.0)
    for band in range(bands):
        for y in range(height):
            if y % 2 == 0:
                _merge_rows(coarse, details, taps, band, (y - start[0]) // 2, scratch)
            to = band * (haloed.strides[0] // 4) + y * (haloed.strides[1] // 4)
            for x in range(0, width, 2 * LANES):
                at = y % 2 * 2 * line + _MARGIN + (x - start[1]) // 2
                sums = _filter(work, at, -1, LANES, filters, low, zeros)
                even, odd = _filter(work, line + at, -1, LANES, filters, high, sums)
                first = zip_first(even, odd)
                second = zip_second(even, odd)
                if add:
                    first = first + load(target, to + x, width - x)
                    second = second + load(target, to + x + LANES, width - x - LANES)
                store(target, to + x, width - x, first)
                store(target, to + x + LANES, width - x - LANES, second)
