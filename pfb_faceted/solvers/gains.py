"""The antenna gains of one sub-cube, while they are solved for."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np

from pfb_faceted.geometry import Complex, Double, ImageGrid, Index, Single
from pfb_faceted.operators import gain_basis
from pfb_faceted.solvers import gain_prior
from pfb_faceted.solvers.gain_fit import GainFit
from pfb_faceted.solvers.problem import Problem
from pfb_faceted.state import Patch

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

    gaps: Index
    intervals: Index
    antennas: Index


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
        self.values = np.zeros((problem.layout.nband, len(slots.intervals), terms), np.complex64)
        self.values[..., 0] = 1
        self.directions = np.zeros((terms, terms))
        self._divisors: dict[int, Complex] = {}
        self._screens: Single | None = None
        self._places = self._every_band(problem.per_band(self._positions), 3)

    def state(self) -> Iterator[Patch]:
        yield Patch("gains/values", (0, 0, 0), self.values)
        yield Patch("gains/directions", (0, 0), self.directions)

    @property
    def has_data(self) -> Double:
        return self._places[..., 2]

    @property
    def reference(self) -> Double:
        """The monomials' mean over the flux."""
        is_varying = self.directions.any()
        return np.linalg.inv(self.directions)[0] if is_varying else np.eye(len(self.directions))[0]

    def _every_band(self, own: Mapping[int, Double], width: int) -> Double:
        shape, layout = (len(self._slots.intervals), width), self.problem.layout
        return layout.every_band(
            [own.get(i, np.zeros(shape)) for i in range(len(layout.own_bands))], shape
        )

    def _positions(self, index: int) -> Double:
        """Return (solution, 3): an antenna's mean u and v from the others, and if it has data."""
        samples, count = self.problem.bands[index], len(self._slots.intervals)
        assert samples.effects
        links = samples.effects.links
        assert links
        ends = np.concatenate(gain_basis.link_ends(links.keys))
        means = (links.sum(samples.uvw[:, axis]) / links.counts for axis in range(2))
        sums = [np.bincount(ends, np.concatenate([mean, -mean]), count) for mean in means]
        partners = np.bincount(ends, minlength=count)
        return np.column_stack([*(each / (partners + 1) for each in sums), partners > 0])

    def screens(self) -> Single:
        if self._screens is None:
            grid = self.problem.grid
            x, y = np.broadcast_arrays(*grid.cosines(grid.box)) / np.array(polynomial_scale(grid))
            self._screens = gain_basis.monomials(x, y, 2 * self._degree)
        return self._screens

    def divisors(self, index: int) -> Complex:
        return self._divisors[index]

    def apply(self) -> None:
        """Bring the samples and their operator up to date."""
        products, own = gain_basis.polynomial_products(self._degree), self.problem.layout.own_bands
        for index, samples in self.problem.bands.items():
            assert samples.effects
            given = self.values[own[index], :, :, None], products, self.reference
            self._divisors[index] = gain_basis.set_gains(samples, *given, self._divisors.get(index))
            samples.effects.screens = self.screens() if self.directions.any() else None

    def update(
        self, fits: Mapping[int, GainFit], noises: Mapping[int, float], *, varying: bool
    ) -> float:
        """Fit the gains to a sky, in all their terms if `varying`, and apply them.

        Return the χ² that they remove; if `varying`, that which their variation removes.
        """
        terms, own = self.values.shape[2] if varying else 1, self.problem.layout.own_bands
        if varying and not self.directions.any():
            self._find_directions(fits)
        basis = self.directions if varying else np.eye(1)
        products, inverse = (
            gain_basis.polynomial_products(self._degree * varying),
            np.linalg.inv(basis),
        )
        gains, removed = self.values[..., :terms].astype(complex), np.zeros(terms)

        def steps(direction: Double, index: int) -> Double:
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
        curvature = self.problem.layout.sum_over_bands(own) + 1e-300 * np.eye(terms)
        root = np.linalg.cholesky(curvature / curvature[0, 0] + 1e-6 * np.eye(terms))
        self.directions[...] = np.linalg.inv(root / root[0, 0]).T

    def _expected(self, estimates: Double, precision: Double) -> Double:
        slots = self._slots
        tables = np.zeros((2, len(estimates), len(slots.gaps), slots.antennas.max() + 1))
        tables[:, :, slots.intervals, slots.antennas] = estimates, precision
        return gain_prior.expected(tables[0], tables[1], slots.gaps)[
            :, slots.intervals, slots.antennas
        ]

    def _held(self, gains: Complex) -> Complex:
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
