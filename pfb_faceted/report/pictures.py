"""Images as the viewer takes them: a byte for each pixel, without further loss, within a size."""

import base64
import io
import math
from typing import Any

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from pfb_faceted.core.geometry import Float32Array

Bytes = NDArray[np.uint8]

TILE = 64
# The scale is linear up to this many times the noise, and logarithmic beyond.
_SOFTENING = 3.0
# The finest step of a large image's scale, in which the noise then costs two or three bits a pixel.
_COARSE_STEP = 0.12
# A pixel above this many times the noise stands for its block when an image is reduced.
_CLEAR = 5.0
# The share of the allowed bytes that a reduced image may take. Its tiles have the rest.
_OF_WHOLE = 0.7
_LONGEST_SIDE = 8192
_SAMPLE_SIDE = 512


def packed(image: Float32Array, allowed: float) -> dict[str, Any]:
    """Return a (y, x) image in about `allowed` bytes at most.

    A byte b stands for `soft` sinh((b - `zero`) `step`), and 0 for a blank. If all the pixels do
    not fit, `whole` has one for each `reduction` along a side. The brightest squares of TILE pixels
    are then kept in full: `atlas` holds them side by side, and `tiles` their flat places.
    """
    noise = _noise(image)
    soft = _SOFTENING * noise
    ends = (each.reduce(image, axis=None, initial=0) for each in (np.fmin, np.fmax))
    low, high = (math.asinh(float(end) / soft) for end in ends)
    step = max((high - low) / 252, _COARSE_STEP * (image.size > allowed), 1e-3)
    zero = 1 + math.ceil(-low / step)
    codes = np.empty(image.shape, np.uint8)
    for rows, part in zip(np.array_split(codes, 16), np.array_split(image, 16), strict=True):
        rows[...] = np.nan_to_num(np.rint(np.arcsinh(part / np.float32(soft)) / step) + zero)
    facts: dict[str, Any] = {"soft": soft, "step": step, "zero": zero, "noise": noise}
    facts |= {"low": soft * math.sinh(low), "high": soft * math.sinh(high)}
    clear = math.asinh(_CLEAR / _SOFTENING) / step
    reduction = math.ceil(max(image.shape) / _LONGEST_SIDE)
    while True:
        share = allowed * (1 if reduction == 1 else _OF_WHOLE)
        reduced = _reduced(codes, reduction, zero, clear)
        size = _estimated_size(reduced)
        if size < 1.2 * share and (size := len(whole := _webp(reduced))) <= share:
            break
        if min(reduced.shape) <= TILE:
            whole = _webp(reduced)
            break
        reduction = max(reduction + 1, int(reduction * (size / share) ** 0.5))
    facts |= {"reduction": reduction, "whole": data_url(whole)}
    return facts | (_tiles(codes, zero, clear, allowed - len(whole)) if reduction > 1 else {})


def _noise(image: Float32Array) -> float:
    """Return the noise or, for a model that is mostly zero, a level under most of its pixels."""
    sample = image.ravel()[:: image.size // 200_000 | 1]
    sample = np.abs(sample[np.isfinite(sample)])
    peak = float(np.fmax.reduce(np.abs(image), axis=None, initial=0)) or 1.0
    noise = 1.48 * float(np.median(sample)) if len(sample) else 0.0
    if not noise and sample.any():
        noise = float(np.percentile(sample[sample > 0], 10))
    return max(noise, 1e-6 * peak) if noise else 1e-3 * peak


def _distances(codes: Bytes, zero: int) -> Bytes:
    """Return how far each byte is from that of zero; a blank counts as zero."""
    table = np.abs(np.arange(256) - zero).astype(np.uint8)
    table[0] = 0
    return table[codes]


def _reduced(codes: Bytes, reduction: int, zero: int, clear: float) -> Bytes:
    """Return one pixel of each block: its extreme if that is clear, so that no source drops out."""
    if reduction == 1:
        return codes
    reduced = codes[::reduction, ::reduction].copy()
    best = np.maximum(_distances(reduced, zero), np.uint8(min(clear, 255)))
    for down, across in np.ndindex(reduction, reduction):
        part = codes[down::reduction, across::reduction]
        box = np.s_[: part.shape[0], : part.shape[1]]
        distances = _distances(part, zero)
        np.copyto(reduced[box], part, where=distances > best[box])
        np.maximum(best[box], distances, out=best[box])
    return reduced


def _tiles(codes: Bytes, zero: int, clear: float, allowed: float) -> dict[str, Any]:
    padded = np.pad(codes, [(0, -side % TILE) for side in codes.shape])
    in_rows = padded.reshape(-1, TILE, padded.shape[1] // TILE, TILE).swapaxes(1, 2)
    squares = in_rows.reshape(-1, TILE, TILE)
    peaks = _distances(squares, zero).max(axis=(1, 2))
    order = np.argsort(-peaks.astype(int), kind="stable")[: np.count_nonzero(peaks > clear)]
    count = min(len(order), int(4 * allowed / TILE**2), (_LONGEST_SIDE // TILE) ** 2)
    while count > 0:
        across = math.ceil(count**0.5)
        chosen = np.pad(squares[order[:count]], ((0, -count % across), (0, 0), (0, 0)))
        atlas = chosen.reshape(-1, across, TILE, TILE).swapaxes(1, 2).reshape(-1, across * TILE)
        data = _webp(atlas)
        if len(data) <= allowed:
            return {"tiles": order[:count].tolist(), "atlas": data_url(data)}
        count = int(0.95 * count * allowed / len(data))
    return {}


def _estimated_size(codes: Bytes) -> float:
    """Return about the bytes of `_webp`, from strips across the image."""
    if codes.size <= _SAMPLE_SIDE**2:
        return 0.0
    period = max(codes.size // _SAMPLE_SIDE**2, 1)
    sample = codes[np.arange(len(codes)) // 16 % period == period // 2]
    return len(_webp(sample)) * codes.size / sample.size if sample.size else 0.0


def _webp(codes: Bytes) -> bytes:
    buffer = io.BytesIO()
    Image.fromarray(codes).save(buffer, "WEBP", lossless=True, quality=20, method=1)
    return buffer.getvalue()


def data_url(data: bytes) -> str:
    """Return a WebP file as a page takes it."""
    return "data:image/webp;base64," + base64.b64encode(data).decode()
