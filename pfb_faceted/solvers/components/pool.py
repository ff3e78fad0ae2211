"""A sample of the visibilities that every rank holds whole, and one source's sums over it.

A fit of hundreds of sources then needs no messages, and is the same on any number of ranks.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from pfb_faceted.core.geometry import Complex64Array, Float32Array, Float64Array, IndexArray
from pfb_faceted.operators.kernels.jit import kernel
from pfb_faceted.operators.kernels.simd import pointer
from pfb_faceted.operators.measurement.direct_sum import (
    DirectSum,
    along,
    as_triple,
    envelope,
    fringe,
)
from pfb_faceted.sky.components import Components
from pfb_faceted.solvers.components.sampling import Sample
from pfb_faceted.solvers.components.waves import frame_of
from pfb_faceted.solvers.problem import Problem

# The rows of `Pool.products`. The position's are the imaginary part of the derivative by it.
SPECTRUM = slice(0, 2)
WIDTHS = slice(2, 5)
POSITION = slice(5, 7)
REAL = 7
IMAGINARY = 8
_ROWS = 9
_CHUNK = 512
# The uv plane is cut into so many sectors, and each into as many rings, of equal weight.
_PARTS = 12


class Source(NamedTuple):
    """A Gaussian's (5,) shape, as in `Components`, and its (band, 2) fluxes and slopes."""

    shape: Float64Array
    spectrum: Float64Array


class Pool:
    """Construction is collective, and in a mosaic so is every method that takes a source.

    Attributes:
        uvw, weight, residual: as in `Sample`.
        total: the sum of the weights.
    """

    def __init__(self, problem: Problem, own: Sample) -> None:
        self._problem = problem
        join = problem.partition.comm.concatenate
        keys = join(own.bands.astype(np.int64) << 32 | own.pointings)
        order = np.argsort(keys, kind="stable")
        self.uvw: Float64Array = join(own.uvw.ravel()).reshape(-1, 3)[order]
        self.weight: Float32Array = join(own.weight.astype(np.float32))[order]
        self.residual: Complex64Array = join(own.residual.astype(np.complex64))[order]
        self.total = float(self.weight.sum(dtype=float))
        self._offsets = join(own.offsets.astype(np.float32))[order]
        self._axes = np.ascontiguousarray(self.uvw.T)
        # A run is the visibilities of one pointing in one band.
        runs, starts = np.unique(keys[order], return_index=True)
        self._ends = np.append(starts, len(keys))
        self._bands, self._pointings = np.divmod(runs, 2**32)
        self._of_band = 1.0 * (np.arange(problem.partition.nband)[:, None] == self._bands)
        self._variance_share = np.square(self.weight, dtype=float).sum() / (2 * self.total**2 or 1)
        effects = (band.effects for band in problem.bands.values())
        self._is_mosaic = bool(problem.total(len(each.footprints) for each in effects if each))

    def chi2(self) -> float:
        return float(np.sum(self.weight * np.abs(self.residual) ** 2, dtype=float))

    def add(self, source: Source, factor: float, values: Complex64Array | None = None) -> None:
        """Add a multiple of a source to (visibility,) values, by default the residual."""
        values = self.residual if values is None else values
        spectra = factor * self._beams(source)[:, None] * source.spectrum[self._bands]
        _add(*self._geometry(source), spectra, values)

    def model(self, source: Source) -> Complex64Array:
        """Return a source's (visibility,) values."""
        values = np.zeros(len(self.weight), np.complex64)
        self.add(source, 1, values)
        return values

    def products(self, source: Source) -> Float64Array:
        """Return the (band, row, row) weighted products of a source's derivatives and its misfit.

        The residual must hold the source. All are rephased to its position.
        """
        sums = np.zeros((len(self._bands), _ROWS, _ROWS))
        spectra = np.column_stack([source.spectrum[self._bands], self._beams(source)])
        _products(*self._geometry(source), spectra, self.weight, self.residual, sums)
        return np.reshape(self._of_band @ sums.reshape(len(sums), _ROWS**2), (-1, _ROWS, _ROWS))

    def unit_chi2(self, products: Float64Array) -> float:
        """Return what one more parameter would gain by chance, given (row, row) `products`."""
        left = products[REAL, REAL] + products[IMAGINARY, IMAGINARY]
        return float(self._variance_share * left) + 1e-300

    def matched(self, positions: Float64Array, values: Complex64Array) -> Float64Array:
        """Return the image of weighted (visibility,) values at (place, 2) positions."""
        points = Components.points(positions, np.ones((len(positions), 1)))
        direct_sum = DirectSum(*points.on_sky(self._problem.grid))
        return direct_sum.matched(self.uvw, values[:, None])[:, 0]

    def height_at(self, position: Float64Array) -> float:
        """Return the residual's image at a (2,) position, in Jy/beam."""
        return float(self.matched(position[None], self.weight * self.residual)[0]) / self.total

    @cached_property
    def zones(self) -> IndexArray:
        """The `zones_for` a point."""
        return self.zones_for(self.weight)

    def zones_for(self, weight: Float32Array) -> IndexArray:
        """Return the (visibility,) parts of the uv plane that share some weights equally.

        None divides a cell in which the fringes of a source beside the image are coherent.
        """
        grid = self._problem.grid
        cells = np.rint(self.uvw[:, :2] * 2 * grid.cell * max(grid.shape))
        east, north = np.where(cells[:, :1] < 0, -cells, cells).T + 0.0
        sectors = _quantiles(np.arctan2(north, east), weight)
        zones = _PARTS * sectors
        for sector in range(_PARTS):
            at = np.flatnonzero(sectors == sector)
            zones[at] += _quantiles(np.hypot(east[at], north[at]), weight[at])
        return zones

    def _geometry(self, source: Source) -> tuple[np.ndarray, ...]:
        frame = frame_of(self._problem.grid, source.shape[:2])
        return self._axes, self._offsets, self._ends, np.vstack([frame, source.shape[2:]])

    def _beams(self, source: Source) -> Float64Array:
        """Return the (run,) factors on a source's flux."""
        if not self._is_mosaic:
            return np.ones(len(self._bands))
        partition = self._problem.partition
        component = Components(source.shape[None], source.spectrum[None])
        own = np.zeros(len(self._bands))
        for index, operator in self._problem.operators.items():
            beams = operator.beams_towards(component)[:, 0]
            is_own = self._bands == partition.own_bands[index]
            own[is_own] = beams[self._pointings[is_own]] if len(beams) > 1 else beams
        return partition.sum_over_bands(own)


def _quantiles(values: Float64Array, weight: Float32Array) -> IndexArray:
    """Return the part of equal weight in which each value lies. Equal values share one."""
    labels = np.unique(values, return_inverse=True)[1]
    sums = np.bincount(labels, weight)
    middles = (np.cumsum(sums) - sums / 2) / (sums.sum() or 1)
    return np.minimum(_PARTS * middles, _PARTS - 1).astype(np.intp)[labels]


_GEOMETRY = "f8[:,::1], f4[::1], i8[::1], f8[:,::1]"


@kernel(f"void({_GEOMETRY}, f8[:,::1], c8[::1])")
def _add(
    uvw: Float64Array,
    offsets: Float32Array,
    ends: IndexArray,
    frame: Float64Array,
    spectra: Float64Array,
    values: Complex64Array,
) -> None:
    offset, to_down, to_across = as_triple(frame[0]), as_triple(frame[1]), as_triple(frame[2])
    yy, xx, xy = as_triple(frame[3])
    for run in range(len(spectra)):
        flux, slope = np.float32(spectra[run, 0]), np.float32(spectra[run, 1])
        start = ends[run]
        parts = pointer(values[start:])
        for at in range(ends[run + 1] - start):
            row = np.uint64(start + at)
            down, across = along(to_down, uvw, row), along(to_across, uvw, row)
            cosine, sine = fringe(along(offset, uvw, row))
            amplitude = flux + slope * offsets[row]
            amplitude *= envelope(down * (yy * down + 2 * xy * across) + xx * across * across)
            parts[2 * at] += amplitude * cosine
            parts[2 * at + 1] += amplitude * sine


@kernel(f"void({_GEOMETRY}, f8[:,::1], f4[::1], c8[::1], f8[:,:,::1])")
def _products(
    uvw: Float64Array,
    offsets: Float32Array,
    ends: IndexArray,
    frame: Float64Array,
    spectra: Float64Array,
    weight: Float32Array,
    residual: Complex64Array,
    sums: Float64Array,
) -> None:
    offset, to_down, to_across = as_triple(frame[0]), as_triple(frame[1]), as_triple(frame[2])
    yy, xx, xy = as_triple(frame[3])
    table = np.empty(_ROWS * _CHUNK, np.float32)
    half = np.float32(0.5)
    for run in range(len(spectra)):
        flux, slope = np.float32(spectra[run, 0]), np.float32(spectra[run, 1])
        beam = np.float32(spectra[run, 2])
        for start in range(ends[run], ends[run + 1], _CHUNK):
            count = min(ends[run + 1] - start, _CHUNK)
            parts = pointer(residual[start:])
            rows = pointer(table)
            for at in range(count):
                row = np.uint64(start + at)
                down, across = along(to_down, uvw, row), along(to_across, uvw, row)
                cosine, sine = fringe(along(offset, uvw, row))
                root = np.sqrt(weight[row])
                unit = envelope(down * (yy * down + 2 * xy * across) + xx * across * across)
                unit *= root * beam
                model = unit * (flux + slope * offsets[row])
                y, x = np.float32(2 * np.pi * down), np.float32(2 * np.pi * across)
                real, imaginary = root * parts[2 * at], root * parts[2 * at + 1]
                rows[at] = unit
                rows[at + _CHUNK] = unit * offsets[row]
                rows[at + 2 * _CHUNK] = -half * model * y * y
                rows[at + 3 * _CHUNK] = -half * model * x * x
                rows[at + 4 * _CHUNK] = -model * y * x
                rows[at + 5 * _CHUNK] = model * y
                rows[at + 6 * _CHUNK] = model * x
                rows[at + 7 * _CHUNK] = real * cosine + imaginary * sine - model
                rows[at + 8 * _CHUNK] = imaginary * cosine - real * sine
            for first in range(_ROWS):
                for second in range(first + 1):
                    one, other = table[first * _CHUNK :], table[second * _CHUNK :]
                    total = np.float32(0)
                    for at in range(count):
                        total += one[at] * other[at]
                    sums[run, first, second] += total
                    sums[run, second, first] = sums[run, first, second]
