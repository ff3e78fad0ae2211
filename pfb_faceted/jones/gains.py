"""Antenna gains that vary with direction in a small basis, and their products on a baseline.

In the shapes, m and n count an antenna's basis functions, j those of a baseline, and k the Jones
elements that enter Stokes I. A gain pair is the two antenna solutions that a visibility depends on.
"""

import zlib
from abc import abstractmethod
from collections.abc import Iterator
from functools import cached_property, reduce

import numpy as np

from pfb_faceted.core.geometry import (
    Complex64Array,
    Float32Array,
    Float64Array,
    ImageGrid,
    IndexArray,
)
from pfb_faceted.core.rows import Rows
from pfb_faceted.core.visibilities import Visibilities
from pfb_faceted.jones.term import CENTRE, DirectionalTerm, Matrices, directions_of

# A gain pair's key is its first antenna's solution index times this, plus its second's.
_SOLUTIONS = 2**31


def pair_keys(first: IndexArray, second: IndexArray) -> IndexArray:
    """Return one integer key for each pair of solution indices."""
    return first.astype(np.intp) * _SOLUTIONS + second


def pair_ends(keys: IndexArray) -> tuple[IndexArray, IndexArray]:
    """Return the first and second solution indices that `pair_keys` combined."""
    return np.divmod(keys, _SOLUTIONS)


class AntennaGains(DirectionalTerm):
    """Gains that are looked up in a list of solutions. Until those are known, all are one."""

    grouping = "gain_pairs"

    @abstractmethod
    def solutions(self, rows: Rows) -> IndexArray:
        """Return a block's (antenna 1 or 2, row, channel or 1) indices; -1 where there is none."""

    def matrices(self, rows: Rows, directions: Float64Array = CENTRE) -> Matrices:
        return np.ones((directions.shape[1], 2, len(rows), 1, 1, 1), np.complex64)

    def keys(self, rows: Rows) -> IndexArray:
        ends = self._usable(rows)
        # The reader turns each baseline so that its lower antenna comes first.
        first, second = np.where((rows.antennas[0] > rows.antennas[1])[:, None], ends[::-1], ends)
        return np.where((ends < 0).any(axis=0), -1, pair_keys(first, second))

    def _usable(self, rows: Rows) -> IndexArray:
        return self.solutions(rows)

    def attach(self, visibilities: Visibilities, grid: ImageGrid, frequency: float) -> None:
        """Leave the band as it is."""


class GainField(AntennaGains):
    """J = Σ_m values[band, solution, m] · basis[m], in which the basis is real.

    A baseline's gain is then a sum of screens, the products of two basis functions. The operator
    takes matrices as an unpolarised sky sees them, and `predict` applies them in full.

    Args:
        values: (band, solution, m, 1 or 2, 1 or 2) complex64; NaN where flagged.
        frequency: (band,) in Hz, if there are several. A channel takes the nearest.

    Attributes:
        products: (m, n, j): one where screen j is the product of the functions m and n.
        unit: the (m,) coefficients of a gain of one, which `predict` takes for a flagged gain.
        is_scalar: whether the gains are the same for both feeds, and mix neither into the other.
    """

    def __init__(self, values: Complex64Array, frequency: Float64Array | None = None) -> None:
        self._values = values
        self._frequency = np.zeros(1) if frequency is None else frequency
        self._is_usable = np.asarray(np.isfinite(values).all(axis=(2, 3, 4)))
        self._screens: dict[ImageGrid, Float32Array] = {}
        count = values.shape[2]
        self._identity = np.eye(values.shape[-1], dtype=np.float32)
        self.varies_with_direction = count > 1
        self.is_scalar = not np.nan_to_num(values - values[..., :1, :1] * self._identity).any()
        self.unit = np.eye(count, dtype=np.float32)[0]
        first, second = np.triu_indices(count)
        self.products = np.zeros((count, count, len(first)), np.float32)
        self.products[[first, second], [second, first], np.arange(len(first))] = 1

    @abstractmethod
    def basis(self, directions: Float64Array) -> Float32Array:
        """Return the (m, …) functions at (3, …) l, m and n about the image's centre."""

    def screens(self, directions: Float64Array) -> Float32Array:
        """Return the (j, …) screens at (3, …) l, m and n about the image's centre."""
        basis = self.basis(directions).astype(np.float32)
        firsts = (np.argwhere(each)[0] for each in np.moveaxis(self.products, 2, 0))
        return np.array([basis[first] * basis[second] for first, second in firsts])

    @cached_property
    def reference(self) -> Float64Array:
        """The (m,) basis in the direction whose gain the data are divided by."""
        return self.basis(CENTRE)[:, 0].astype(float)

    @property
    def checksum(self) -> int:
        """Tells these gains from any others."""
        return zlib.crc32(np.nan_to_num(self._values).tobytes())

    def bands_of(self, frequency: Float64Array) -> IndexArray:
        """Return the band of `values` that serves each of (channel,) frequencies in Hz."""
        if len(self._frequency) == 1:
            return np.zeros(1, np.intp)
        return np.abs(np.subtract.outer(frequency, self._frequency)).argmin(axis=-1)

    def _bands_in(self, rows: Rows) -> IndexArray:
        return self.bands_of(rows.frequency)

    def _usable(self, rows: Rows) -> IndexArray:
        indices = self.solutions(rows)
        return np.where(self._is_usable[self._bands_in(rows), indices], indices, -1)

    def matrices(self, rows: Rows, directions: Float64Array = CENTRE) -> Matrices:
        ends = self._usable(rows)
        values = self._values[self._bands_in(rows), ends]
        values[ends < 0] = np.nan
        return np.tensordot(self.basis(directions), values, (0, 3))

    def pairs(self, rows: Rows, screen: int) -> Iterator[tuple[Matrices, Matrices]]:
        """Yield both antennas' (row, channel or 1) matrices for each product that is a screen.

        Args:
            rows: the block.
            screen: its number. One past the last stands for the reference direction.
        """
        bands, ends = self._bands_in(rows), self._usable(rows)

        def coefficients(end: int, function: int) -> Matrices:
            values = self._values[bands, ends[end], function]
            values[ends[end] < 0] = self.unit[function] * self._identity
            return values

        def at_reference(end: int) -> Matrices:
            shares = enumerate(self.reference.tolist())
            return reduce(np.add, (share * coefficients(end, m) for m, share in shares if share))

        if screen == self.products.shape[2]:
            yield at_reference(0), at_reference(1)
            return
        for first, second in np.argwhere(self.products[..., screen]):
            yield coefficients(0, first), coefficients(1, second)

    def on_intensity(self, rows: Rows, screen: int) -> Complex64Array:
        """Return a screen's (channel or 1, row) factors on Stokes I of an unpolarised sky."""
        traces = [np.einsum("rcij,rcij->cr", a, b.conj()) for a, b in self.pairs(rows, screen)]
        return np.sum(traces, axis=0) / len(self._identity)

    def attach(self, visibilities: Visibilities, grid: ImageGrid, frequency: float) -> None:
        assert visibilities.effects
        values = self._values[self.bands_of(np.array([frequency]))[0]]
        elements = values.reshape(*values.shape[:2], -1) / np.float32(values.shape[-1] ** 0.5)
        set_gains(visibilities, elements, self.products, self.reference, None)
        if self.varies_with_direction:
            if grid not in self._screens:
                self._screens[grid] = self.screens(directions_of(grid, grid.box))
            visibilities.effects.screens = self._screens[grid]


def set_gains(
    visibilities: Visibilities,
    solutions: Complex64Array,
    products: Float32Array,
    reference: Float64Array,
    before: Complex64Array | None,
) -> Complex64Array:
    """Divide the visibilities by their gain in a reference direction, in place.

    The rest of the gain goes to the operator, through `visibilities.effects.coefficients`.

    Args:
        solutions: (solution, m, k) complex64 coefficients of the antenna gains.
        products: (m, n, j), as in `GainField`.
        reference: the (m,) values of the basis in the reference direction.
        before: what this returned last time, which is undone.

    Returns:
        The (gain pair,) complex64 divisors.
    """
    effects = visibilities.effects
    assert effects
    assert effects.gain_pairs
    first, second = (solutions[end] for end in pair_ends(effects.gain_pairs.keys))
    reference_gains = np.sum((reference @ first) * (reference @ second).conj(), axis=1)
    divisors = reference_gains.astype(np.complex64)
    # A gain that vanishes in the reference direction need not vanish elsewhere.
    floor = 1e-3 * np.median(np.abs(divisors)) + 1e-30
    divisors[np.abs(divisors) < floor] = floor
    visibilities.divide(effects.gain_pairs, divisors if before is None else divisors / before)
    gains = np.einsum("lmk,lnk,mnj->lj", first, second.conj(), products, optimize=True)
    effects.coefficients = gains / divisors[:, None]
    return divisors
