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
from pfb_faceted.core.visibilities import Visibilities
from pfb_faceted.jones.gains import pair_ends, set_gains
from pfb_faceted.jones.polynomials import exponents, monomials, polynomial_products
from pfb_faceted.solvers.problem import Problem
from pfb_faceted.solvers.selfcal import gain_prior
from pfb_faceted.solvers.selfcal.gain_fit import GainFit

# Newton steps for each term in one update.
_PASSES = 6
# Each antenna's step assumes that the others are fixed, so full steps would correct twice.
_DAMPING = 0.6
# Below this SNR per antenna, over all the data, self-calibration would build sources from noise.
_LEAST_SNR = 10


@dataclass(frozen=True)
class Slots:
    """The interval and the antenna of each solution, which is one antenna's gain in one interval.

    Attributes:
        gaps: (interval,), as `gain_prior.expected` takes them.
        intervals: (solution,) indices of the solution intervals.
        antennas: (solution,) indices of the antennas.
    """

    gaps: IndexArray
    intervals: IndexArray
    antennas: IndexArray


def polynomial_scale(grid: ImageGrid) -> float:
    """Return the unit of the polynomials' l and m: half the image's longer side, in radians."""
    return max(grid.shape) * grid.cell / 2


class Gains:
    """Each solution is a polynomial in l and m about the image's centre. All ranks hold them all.

    Args:
        problem: the visibilities, which `apply` changes in place.
        slots: the interval and antenna of each solution.
        degree: of the polynomials; zero for direction-independent gains.

    Attributes:
        values: (band, solution, term) complex64 coefficients of the monomials.
        directions: (term, term); its columns are polynomials that are orthogonal under χ²'s
            curvature, the first being constant. Zero until the direction-dependent stage begins.
    """

    def __init__(self, problem: Problem, slots: Slots, degree: int) -> None:
        self.problem = problem
        self._slots = slots
        self._degree = degree
        terms = len(exponents(degree))
        self.values = np.zeros((problem.partition.nband, len(slots.intervals), terms), np.complex64)
        self.values[..., 0] = 1
        self.directions = np.zeros((terms, terms))
        self._divisors: dict[int, Complex64Array] = {}
        self._screens: Float32Array | None = None
        for band in problem.bands.values():
            assert band.effects
            band.effects.gains_screens = degree > 0
        positions = self._every_band(problem.per_band(self._positions), 3)
        self._uv = positions[..., :2]
        self._has_data = positions[..., 2]

    def state_slices(self) -> Iterator[StateSlice]:
        """Yield the arrays that a checkpoint holds."""
        yield StateSlice("gains/values", (0, 0, 0), self.values)
        yield StateSlice("gains/directions", (0, 0), self.directions)

    @property
    def has_data(self) -> Float64Array:
        """(band, solution): one where there are visibilities, and zero elsewhere."""
        return self._has_data

    @property
    def reference(self) -> Float64Array:
        """The (term,) monomials' means over the sky; until `directions` is set, at the centre."""
        if self.directions.any():
            return np.linalg.inv(self.directions)[0]
        return np.eye(len(self.directions))[0]

    def _every_band(self, own: Mapping[int, Float64Array], width: int) -> Float64Array:
        """Gather (band, solution, width) values from those of this rank's bands with data."""
        shape = len(self._slots.intervals), width
        partition = self.problem.partition
        values = [own.get(index, np.zeros(shape)) for index in range(len(partition.own_bands))]
        return partition.every_band(values, shape)

    def _positions(self, index: int) -> Float64Array:
        """Return (solution, 3): u and v from the array's centre in wavelengths, and `has_data`."""
        visibilities = self.problem.bands[index]
        count = len(self._slots.intervals)
        assert visibilities.effects
        gain_pairs = visibilities.effects.gain_pairs
        assert gain_pairs
        ends = np.concatenate(pair_ends(gain_pairs.keys))
        uv = (lambda at: visibilities.uvw[at][:, 0], lambda at: visibilities.uvw[at][:, 1])
        means = (gain_pairs.sum(axis) / gain_pairs.counts for axis in uv)
        sums = [np.bincount(ends, np.concatenate([mean, -mean]), count) for mean in means]
        partners = np.bincount(ends, minlength=count)
        return np.column_stack([*(each / (partners + 1) for each in sums), partners > 0])

    def screens(self) -> Float32Array:
        """Return the (j, y, x) float32 monomials up to twice the degree, as a baseline needs."""
        if self._screens is None:
            grid = self.problem.grid
            x, y = np.broadcast_arrays(*grid.cosines(grid.box)) / np.array(polynomial_scale(grid))
            self._screens = monomials(x, y, 2 * self._degree)
        return self._screens

    def divisors(self, index: int) -> Complex64Array:
        """Return the (gain pair,) gains by which a band's visibilities are now divided."""
        return self._divisors[index]

    def apply(self) -> None:
        """Apply `values` to the visibilities and to their measurement operator."""
        own_bands = self.problem.partition.own_bands
        for index, own in self.problem.bands.items():
            self._divisors[index] = self.apply_to(own, own_bands[index], self._divisors.get(index))

    def apply_to(
        self, visibilities: Visibilities, band: int, before: Complex64Array | None = None
    ) -> Complex64Array:
        """Apply the gains of one of the sub-cube's bands; `before` and the result are divisors."""
        assert visibilities.effects
        visibilities.effects.screens = self.screens() if self.directions.any() else None
        solutions, products = self.values[band, :, :, None], polynomial_products(self._degree)
        return set_gains(visibilities, solutions, products, self.reference, before)

    def update(
        self, fits: Mapping[int, GainFit], noises: Mapping[int, float], *, varying: bool
    ) -> float:
        """Fit the gains to a fixed sky, and apply them. Collective.

        Args:
            fits: for each of `problem.bands`.
            noises: each of those bands' mean of weight · |noise|².
            varying: whether to fit the direction-dependent terms as well as the constant one.

        Returns:
            The χ² that the gains remove; if `varying`, only that due to their direction dependence.
        """
        terms = self.values.shape[2] if varying else 1
        own_bands = self.problem.partition.own_bands
        if varying and not self.directions.any():
            self._find_directions(fits)
        basis = self.directions if varying else np.eye(1)
        products = polynomial_products(self._degree if varying else 0)
        inverse = np.linalg.inv(basis)
        gains = self.values[..., :terms].astype(complex)
        removed = np.zeros(terms)
        least_precision = _LEAST_SNR**2 * (self._slots.antennas.max() + 1)

        def steps(direction: Float64Array, index: int) -> Float64Array:
            return fits[index].along(gains[own_bands[index]], products, direction, noises[index])

        for _ in range(_PASSES):
            for term, direction in enumerate(basis.T):
                found = self.problem.per_band(partial(steps, direction))
                real, imaginary, precision = np.moveaxis(self._every_band(found, 3), 2, 0)
                precision *= precision.sum() >= least_precision
                # The prior is about a gain of one, so subtract that from the constant term.
                deviation = gains @ inverse[term] - (term == 0)
                new_real = self._expected(deviation.real + real, precision)
                new_imaginary = self._expected(deviation.imag + imaginary, precision)
                change = new_real + 1j * new_imaginary - deviation
                removed[term] = np.sum(precision * np.abs(deviation + change) ** 2) / 2
                gains += _DAMPING * change[..., None] * direction
        self.values[..., :terms] = self._without_degeneracies(gains @ inverse.T) @ basis.T
        self.apply()
        first_term = 1 if varying else 0
        return float(removed[first_term:].sum())

    def _find_directions(self, fits: Mapping[int, GainFit]) -> None:
        """Orthogonalise the monomials under χ²'s curvature, so that each can be fitted alone."""
        terms = len(self.directions)
        own = sum((fit.curvature(terms) for fit in fits.values()), np.zeros((terms, terms)))
        curvature = self.problem.partition.sum_over_bands(own) + 1e-300 * np.eye(terms)
        root = np.linalg.cholesky(curvature / curvature[0, 0] + 1e-6 * np.eye(terms))
        self.directions[...] = np.linalg.inv(root / root[0, 0]).T

    def _expected(self, estimates: Float64Array, precision: Float64Array) -> Float64Array:
        """Return `gain_prior.expected` of (band, solution) estimates."""
        slots = self._slots
        tables = np.zeros((2, len(estimates), len(slots.gaps), slots.antennas.max() + 1))
        tables[:, :, slots.intervals, slots.antennas] = estimates, precision
        estimate_table, precision_table = tables
        means = gain_prior.expected(estimate_table, precision_table, slots.gaps)
        return means[:, slots.intervals, slots.antennas]

    def _without_degeneracies(self, gains: Complex64Array) -> Complex64Array:
        """Remove from (band, solution, direction) gains, in place, what the data cannot determine.

        That is each interval's common phase, and whatever a change of the sky would mimic: the mean
        amplitude, a phase that is linear in u and v, and the mean direction dependence.
        """
        intervals = self._slots.intervals
        for band_gains, uv, has_data in zip(gains, self._uv, self._has_data, strict=True):
            used = has_data > 0
            if not used.any():
                continue
            interval_sums = np.zeros(len(self._slots.gaps), complex)
            np.add.at(interval_sums, intervals[used], band_gains[used, 0])
            mean_amplitude = np.abs(band_gains[used, 0]).mean()
            band_gains *= np.exp(-1j * np.angle(interval_sums))[intervals, None] / mean_amplitude
            shift = np.linalg.lstsq(uv[used], np.angle(band_gains[used, 0]))[0]
            band_gains *= np.exp(-1j * uv @ shift)[:, None]
            mean_variation = (band_gains[used, 1:] * band_gains[used, :1].conj()).real.mean(axis=0)
            band_gains[:, 1:] -= band_gains[:, :1] * mean_variation
        return gains
