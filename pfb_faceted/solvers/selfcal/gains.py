"""The antenna gains of one sub-cube, while they are solved for."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np

from pfb_faceted.core.geometry import (
    Complex64Array,
    Float32Array,
    Float64Array,
    ImageGrid,
    IndexArray,
)
from pfb_faceted.core.state import StateSlice
from pfb_faceted.operators.measurement import gain_basis
from pfb_faceted.solvers.problem import Problem
from pfb_faceted.solvers.selfcal import gain_prior
from pfb_faceted.solvers.selfcal.gain_fit import GainFit

# Each antenna steps as if the others stood still, so both ends of a baseline go half-way.
_PASSES, _DAMPING = 6, 0.6
# Gains would build a source out of noise, so they need this SNR for an antenna in all the data.
_LEAST_SNR = 10


@dataclass(frozen=True)
class Slots:
    """Where the solutions lie in a table of intervals by antennas.

    Attributes:
        gaps: (interval,), as `gain_prior.expected` takes them.
        intervals, antennas: (solution,).
    """

    gaps: IndexArray
    intervals: IndexArray
    antennas: IndexArray


def polynomial_scale(grid: ImageGrid) -> float:
    return max(grid.shape) * grid.cell / 2


class Gains:
    """Polynomials about the image's centre, the same on all ranks.

    Attributes:
        values: (band, solution, term).
        directions: (term, term) changes that the sky tells apart, in columns, of which the first
            is constant. It is zero until the direction-dependent stage begins.
    """

    def __init__(self, problem: Problem, slots: Slots, degree: int) -> None:
        self.problem, self._slots, self._degree = problem, slots, degree
        terms = len(gain_basis.exponents(degree))
        self.values = np.zeros((problem.partition.nband, len(slots.intervals), terms), np.complex64)
        self.values[..., 0] = 1
        self.directions = np.zeros((terms, terms))
        self._divisors: dict[int, Complex64Array] = {}
        self._screens: Float32Array | None = None
        self._places = self._every_band(problem.per_band(self._positions), 3)

    def state_slices(self) -> Iterator[StateSlice]:
        yield StateSlice("gains/values", (0, 0, 0), self.values)
        yield StateSlice("gains/directions", (0, 0), self.directions)

    @property
    def has_data(self) -> Float64Array:
        return self._places[..., 2]

    @property
    def reference(self) -> Float64Array:
        """The monomials' mean over the flux."""
        is_varying = self.directions.any()
        return np.linalg.inv(self.directions)[0] if is_varying else np.eye(len(self.directions))[0]

    def _every_band(self, own: Mapping[int, Float64Array], width: int) -> Float64Array:
        shape, partition = (len(self._slots.intervals), width), self.problem.partition
        return partition.every_band(
            [own.get(i, np.zeros(shape)) for i in range(len(partition.own_bands))], shape
        )

    def _positions(self, index: int) -> Float64Array:
        """Return (solution, 3): an antenna's mean u and v from the others, and if it has data."""
        visibilities, count = self.problem.bands[index], len(self._slots.intervals)
        assert visibilities.effects
        gain_pairs = visibilities.effects.gain_pairs
        assert gain_pairs
        ends = np.concatenate(gain_basis.pair_ends(gain_pairs.keys))
        means = (gain_pairs.sum(visibilities.uvw[:, axis]) / gain_pairs.counts for axis in range(2))
        sums = [np.bincount(ends, np.concatenate([mean, -mean]), count) for mean in means]
        partners = np.bincount(ends, minlength=count)
        return np.column_stack([*(each / (partners + 1) for each in sums), partners > 0])

    def screens(self) -> Float32Array:
        if self._screens is None:
            grid = self.problem.grid
            x, y = np.broadcast_arrays(*grid.cosines(grid.box)) / np.array(polynomial_scale(grid))
            self._screens = gain_basis.monomials(x, y, 2 * self._degree)
        return self._screens

    def divisors(self, index: int) -> Complex64Array:
        return self._divisors[index]

    def apply(self) -> None:
        """Bring the samples and their operator up to date."""
        products, own = (
            gain_basis.polynomial_products(self._degree),
            self.problem.partition.own_bands,
        )
        for index, visibilities in self.problem.bands.items():
            assert visibilities.effects
            given = self.values[own[index], :, :, None], products, self.reference
            self._divisors[index] = gain_basis.set_gains(
                visibilities, *given, self._divisors.get(index)
            )
            visibilities.effects.screens = self.screens() if self.directions.any() else None

    def update(
        self, fits: Mapping[int, GainFit], noises: Mapping[int, float], *, varying: bool
    ) -> float:
        """Fit the gains to a sky, in all their terms if `varying`, and apply them.

        Return the χ² that they remove; if `varying`, that which their variation removes.
        """
        terms, own = self.values.shape[2] if varying else 1, self.problem.partition.own_bands
        if varying and not self.directions.any():
            self._find_directions(fits)
        basis = self.directions if varying else np.eye(1)
        products, inverse = (
            gain_basis.polynomial_products(self._degree * varying),
            np.linalg.inv(basis),
        )
        gains, removed = self.values[..., :terms].astype(complex), np.zeros(terms)

        def steps(direction: Float64Array, index: int) -> Float64Array:
            return fits[index].along(gains[own[index]], products, direction, noises[index])

        for _ in range(_PASSES):
            for term, direction in enumerate(basis.T):
                found = self.problem.per_band(partial(steps, direction))
                real, imaginary, precision = np.moveaxis(self._every_band(found, 3), 2, 0)
                precision *= precision.sum() >= _LEAST_SNR**2 * (self._slots.antennas.max() + 1)
                now = gains @ inverse[term] - (term == 0)
                wanted = self._expected(now.real + real, precision)
                change = wanted + 1j * self._expected(now.imag + imaginary, precision) - now
                removed[term] = np.sum(precision * np.abs(now + change) ** 2) / 2
                gains += _DAMPING * change[..., None] * direction
        self.values[..., :terms] = self._held(gains @ inverse.T) @ basis.T
        self.apply()
        return float(removed[varying:].sum())

    def _find_directions(self, fits: Mapping[int, GainFit]) -> None:
        terms = len(self.directions)
        own = sum((fit.curvature(terms) for fit in fits.values()), np.zeros((terms, terms)))
        curvature = self.problem.partition.sum_over_bands(own) + 1e-300 * np.eye(terms)
        root = np.linalg.cholesky(curvature / curvature[0, 0] + 1e-6 * np.eye(terms))
        self.directions[...] = np.linalg.inv(root / root[0, 0]).T

    def _expected(self, estimates: Float64Array, precision: Float64Array) -> Float64Array:
        slots = self._slots
        tables = np.zeros((2, len(estimates), len(slots.gaps), slots.antennas.max() + 1))
        tables[:, :, slots.intervals, slots.antennas] = estimates, precision
        return gain_prior.expected(tables[0], tables[1], slots.gaps)[
            :, slots.intervals, slots.antennas
        ]

    def _held(self, gains: Complex64Array) -> Complex64Array:
        """Take out of (band, solution, direction) gains whatever would only change the sky.

        That is their mean amplitude, a phase that is linear in u and v, and their mean variation.
        """
        for own, places in zip(gains, self._places, strict=True):
            if (used := places[:, 2] > 0).any():
                intervals = self._slots.intervals
                turns = np.zeros(len(self._slots.gaps), complex)
                np.add.at(turns, intervals[used], own[used, 0])
                own *= np.exp(-1j * np.angle(turns))[intervals, None] / np.abs(own[used, 0]).mean()
                shift = np.linalg.lstsq(places[used, :2], np.angle(own[used, 0]))[0]
                own *= np.exp(-1j * places[:, :2] @ shift)[:, None]
                own[:, 1:] -= own[:, :1] * (own[used, 1:] * own[used, :1].conj()).real.mean(axis=0)
        return gains
