"""Gridding kernels that also apply a chirp along one axis of the image.

With x the place on the padded axis, from -½ to ½, the taps k_j for a visibility at t satisfy

    correction(x) Σ_j k_j exp(2πi (j - t) x) = exp(-i a (x / edge)²)    for |x| ≤ edge

where a is the w-term's phase at the image's edge. They are fitted by least squares on the image
alone, which makes them about half as wide as the transform of a tapered chirp.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from pfb_faceted.core.geometry import Complex64Array, Float64Array
from pfb_faceted.operators.measurement.kaiser_bessel import KaiserBessel

PADDING = 1.5
_EDGE = 0.5 / PADDING
# The complex taps in a vector, and the coefficients of a tap's polynomial in t.
BLOCK = 4
POWERS = 7
# The kernel's width grows by so many grid points for each radian of a.
_GROWTH = 4 * PADDING / np.pi
# Single precision's rounding, which large taps would amplify.
_ROUNDING = 3e-7


@dataclass(frozen=True)
class WKernels:
    """The kernels for a from zero up, in intervals of `step` radians. At -a they are conjugated.

    Attributes:
        taper: gives the gridding correction.
        intervals: (interval, 2) the number of taps, and the first of their blocks.
        blocks: (block, POWERS, 2, BLOCK) coefficients, the highest power first, of the offset from
            the middle of a grid cell: at the interval's start, and their change across it.
    """

    taper: KaiserBessel
    step: float
    intervals: NDArray[np.int64]
    blocks: Complex64Array


def support_for(accuracy: float, phase: float = 0.0) -> float:
    """Return about how many taps a kernel has, for a relative error and a in radians."""
    plain = np.log(8 / accuracy) / (np.pi * np.sqrt(1 - 1 / PADDING))
    return float(max(plain, 2) + _GROWTH * phase)


def kernels_for(accuracy: float, phase: float) -> WKernels:
    """Return kernels with that relative error, for any a up to `phase`."""
    # A few steps of each let other bands and later passes use the same table.
    rounded = 10 ** (np.floor(2 * np.log10(accuracy) + 1e-9) / 2)
    return _fitted(rounded, 2 ** np.ceil(np.log2(max(phase, 0.125))))


@lru_cache(32)
def _fitted(accuracy: float, phase: float) -> WKernels:
    taper = KaiserBessel(int(np.ceil(support_for(accuracy))), PADDING)
    # Linear interpolation errs by an eighth of the squared step.
    step = 2 * accuracy**0.5
    count = int(phase / step) + 2
    supports: list[int] = []
    blocks = []
    support = 2
    while len(supports) < count:
        # Each further tap serves less than a radian.
        phases = step * np.arange(len(supports), min(len(supports) + int(1 / step) + 2, count) + 1)
        taps, errors = _taps(taper, support, phases)
        served = int(np.cumprod(errors < accuracy / 2).sum()) - 1
        if served > 0:
            supports += [support] * served
            blocks.append(_in_blocks(taps[: served + 1]))
        support += served < len(phases) - 1
    lengths = -(-np.array(supports) // BLOCK)
    intervals = np.column_stack([supports, np.cumsum(lengths) - lengths])
    return WKernels(taper, step, intervals, np.concatenate(blocks))


def _taps(taper: KaiserBessel, support: int, phases: Float64Array) -> tuple[np.ndarray, np.ndarray]:
    """Return the (phase, power, tap) coefficients, and the (phase,) rms errors at a cell's end."""
    places = _EDGE * np.polynomial.chebyshev.chebpts1(2 * support + 16)
    points = np.arange(support) - (support - 1) / 2
    design = taper.correction_at(places)[:, None] * np.exp(2j * np.pi * np.outer(places, points))
    left, values, right = np.linalg.svd(design, full_matrices=False)
    inverse = (left.conj() * values / (values**2 + (_ROUNDING * values[0]) ** 2)) @ right.conj()

    offsets = np.polynomial.chebyshev.chebpts1(POWERS) / 2
    shifts = np.linalg.solve(np.vander(offsets), np.exp(2j * np.pi * np.outer(offsets, places)))
    chirps = np.exp(-1j * np.outer(phases, (places / _EDGE) ** 2))
    taps = ((chirps[:, None] * shifts).reshape(-1, len(places)) @ inverse).reshape(
        len(phases), POWERS, support
    )
    at_end = np.vander([0.5], POWERS)[0]
    misfits = at_end @ taps @ design.T - chirps * (at_end @ shifts)
    return taps, np.sqrt(np.mean(np.abs(misfits) ** 2, axis=1))


def _in_blocks(taps: np.ndarray) -> Complex64Array:
    """Return `WKernels.blocks`, given the (phase, power, tap) coefficients at intervals' ends."""
    padded = np.pad(taps, [(0, 0), (0, 0), (0, -taps.shape[2] % BLOCK)])
    pairs = np.stack([padded[:-1], np.diff(padded, axis=0)], axis=2)
    split = pairs.reshape(len(pairs), POWERS, 2, -1, BLOCK).transpose(0, 3, 1, 2, 4)
    return np.ascontiguousarray(split, np.complex64).reshape(-1, POWERS, 2, BLOCK)
