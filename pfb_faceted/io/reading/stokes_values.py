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
from pfb_faceted.io.instrument.quartical_gains import GainTable
from pfb_faceted.io.ms.scans import number_and_repeat
from pfb_faceted.io.ms.selection import SelectedWindow
from pfb_faceted.io.reading.channel_maps import Picks
from pfb_faceted.io.reading.stokes_factors import varying_factors


def chunk_of(block: Rows) -> dict[str, Any]:
    """Return a block's columns under their names in the Measurement Set."""
    chunk = dict(
        zip(
            ("ANTENNA1", "ANTENNA2", "FEED1", "FEED2"), (*block.antennas, *block.feeds), strict=True
        )
    )
    chunk |= {"TIME": block.time, "FIELD_ID": block.field, "scan": block.scan}
    return chunk | {"SCAN_NUMBER": number_and_repeat(block.scan)[0]}


class StokesValues:
    """The parameter of a part. The first of its columns is corrected; the others are subtracted."""

    def __init__(self, block: Rows, part: SelectedWindow, gains: GainTable | None) -> None:
        self._block = block
        self._part = part
        self._data, *self._subtracted = (block.values[name] for name in part.columns)
        weights = block.weights
        if part.has_wsclean_weights:
            weights = weights[..., part.hands].min(axis=2, keepdims=True)
        self._weights = np.broadcast_to(weights, self._data.shape)
        # By correlation: a number, or (row, channel) values.
        self._factors: dict[int, Any] = {
            hand: np.complex64(e) if e.imag else np.float32(e.real)
            for hand, e in part.factors.items()
        }
        self._plain_factors = self._factors
        self._varies = bool(gains or part.feed_rotation)
        if self._varies:
            factors = varying_factors(part, gains, chunk_of(block), block.channels)
            self._factors = dict(enumerate(np.moveaxis(factors, 2, 0)))
        if part.feed_rotation and self._subtracted:
            factors = varying_factors(part, None, chunk_of(block), block.channels)
            self._plain_factors = dict(enumerate(np.moveaxis(factors, 2, 0)))

    def is_zero(self) -> NDArray[np.bool_]:
        """Return (row, channel): a parallel hand is exactly zero, as calibration leaves it."""
        hands = self._part.window.parallel_hands
        return np.logical_or.reduce([self._data[..., hand] == 0 for hand in hands])

    def is_lost(self) -> NDArray[np.bool_]:
        """Return (row, channel): a gain is flagged, or a correlation that the correction needs."""
        flags = self._block.flags
        pairs = self._factors.items() if self._varies else ()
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
