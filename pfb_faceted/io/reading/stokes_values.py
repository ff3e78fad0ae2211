"""One Stokes parameter and its weights, from the correlations of a block of rows."""

from itertools import product
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pfb_faceted.core.geometry import (
    LIGHT_SPEED,
    Complex64Array,
    Float32Array,
    Float64Array,
    IndexArray,
)
from pfb_faceted.core.rows import Rows
from pfb_faceted.core.stokes import JONES_ENTRIES, coherency, feeds_of
from pfb_faceted.io.ms.selection import SelectedWindow
from pfb_faceted.io.reading.channel_maps import Picks
from pfb_faceted.jones.chain import Chain


class StokesValues:
    """The parameter of a part. The first of its columns is corrected; the others are subtracted."""

    def __init__(self, block: Rows, part: SelectedWindow, chain: Chain) -> None:
        self._block = block
        self._part = part
        self._data, *self._subtracted = (block.values[name] for name in part.columns)
        weights = block.weights
        if part.has_wsclean_weights:
            weights = weights[..., part.hands].min(axis=2, keepdims=True)
        self._weights = np.broadcast_to(weights, self._data.shape)
        self._factors = _factors(block, part, chain)
        self._plain_factors = _factors(block, part, chain.in_model) if self._subtracted else {}

    def is_zero(self) -> NDArray[np.bool_]:
        """Return (row, channel): a parallel hand is exactly zero, as calibration leaves it."""
        hands = self._part.window.parallel_hands
        return np.logical_or.reduce([self._data[..., hand] == 0 for hand in hands])

    def is_lost(self) -> NDArray[np.bool_]:
        """Return (row, channel): a gain is flagged, or a correlation that the correction needs."""
        flags = self._block.flags
        pairs = [(at, e) for at, e in self._factors.items() if e.ndim]
        return np.logical_or.reduce([np.isnan(e) | (flags[..., at] & (e != 0)) for at, e in pairs])

    def of(self, picks: Picks) -> tuple[Complex64Array, Float32Array, Float64Array]:
        """Return the (visibility,) values in Jy, their weights, and their observed Hz."""
        frequency = self._block.frequency
        if picks.shares is None:
            return *self._at(picks.rows, picks.nearest), frequency[picks.nearest]
        total = np.zeros(len(picks.rows), np.complex64)
        variance = np.zeros(len(picks.rows))
        with np.errstate(all="ignore"):
            for columns, shares in zip(picks.columns, picks.shares, strict=True):
                used = np.flatnonzero(shares)
                vis, weight = self._at(picks.rows[used], columns[used])
                total[used] += shares[used] * vis
                variance[used] += shares[used] ** 2 / weight
            observed = np.sum(picks.shares * frequency[picks.columns], axis=0)
            return total, (1 / variance).astype(np.float32), observed

    def _at(self, rows: IndexArray, columns: IndexArray) -> tuple[Complex64Array, Float32Array]:
        """Return the rephased values and their inverse variances, NaN where a weight is bad."""
        total = np.zeros(len(rows), np.complex64)
        variance = np.zeros(len(rows))
        with np.errstate(all="ignore"):
            for hand, factors in self._factors.items():
                factor = factors[rows, columns] if factors.ndim else factors
                weight = self._weights[rows, columns, hand].astype(np.float64)
                is_valid = np.isfinite(weight) & (weight > 0)
                added_variance = np.where(is_valid, np.abs(factor) ** 2 / weight, np.nan)
                values = factor * self._data[rows, columns, hand]
                np.add(total, values, out=total, where=factor != 0)
                np.add(variance, added_variance, out=variance, where=factor != 0)
            for other, hand in product(self._subtracted, sorted(self._plain_factors)):
                factors = self._plain_factors[hand]
                factor = factors[rows, columns] if factors.ndim else factors
                values = factor * other[rows, columns, hand]
                np.subtract(total, values, out=total, where=factor != 0)
            if (delay := self._block.delay) is not None:
                frequency = self._block.frequency[columns]
                total *= np.exp(2j * np.pi / LIGHT_SPEED * delay[rows] * frequency)
            return total, (1 / variance).astype(np.float32)


def _factors(block: Rows, part: SelectedWindow, chain: Chain) -> dict[int, Any]:
    """Return those on each correlation that give the part's parameter, with the chain undone.

    They are numbers, or (row, channel) values that are NaN where a gain is flagged.
    """
    entries = [JONES_ENTRIES.get(name, (0, 0)) for name in block.correlations]
    feeds = feeds_of(block.correlations)
    matrix = np.zeros((2, 2), complex)
    if part.stokes == "I" or not feeds:
        for hand, factor in part.factors.items():
            matrix[entries[hand]] = factor
    else:
        matrix = coherency(feeds, part.stokes).conj() / 2
    if (factors := chain.undone(block, matrix, entries)) is not None:
        return dict(enumerate(np.moveaxis(factors, 2, 0)))
    return {at: np.complex64(e) if e.imag else np.float32(e.real) for at, e in part.factors.items()}
