"""The minor cycles' operator on one band's cells, with whatever beams and gains need of it."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from pfb_faceted.core.geometry import Complex64Array, Float32Array, Float64Array, ImageGrid
from pfb_faceted.core.visibilities import DirectionDependentEffects, Footprint
from pfb_faceted.operators.measurement.averaging import Averager
from pfb_faceted.operators.measurement.gridder import Measurement
from pfb_faceted.operators.measurement.preconditioner import inverse_density
from pfb_faceted.operators.measurement.w_screens import w_screen_operator

# The rms over the field and the cells of the gains' variation that is left to the major cycles.
_TOLERANCE = 0.15


def approximate_operator(
    grid: ImageGrid, cells: Averager, nthreads: int
) -> tuple[Measurement, Float64Array]:
    """Return the operator of this rank's run of the cells, and their inverse densities."""
    effects = cells.visibilities.effects
    operator: Measurement
    if effects and effects.pointings:
        operator = mosaic = _Mosaic(grid, cells, effects, nthreads)
        density = mosaic.density
    else:
        operator = w_screen_operator(grid, cells.uvw, nthreads, cells.own)
        density = inverse_density(grid, cells.uvw, cells.weight)
    if effects and effects.screens is not None:
        operator = _Varying(operator, cells, effects)
    return operator, density[cells.own]


@dataclass(frozen=True)
class _Pointing:
    rows: slice
    footprint: Footprint
    operator: Measurement
    phase: Complex64Array


class _Mosaic:
    """Each pointing has a quick operator about the centre of its box, and a density of its own."""

    def __init__(
        self, grid: ImageGrid, cells: Averager, effects: DirectionDependentEffects, nthreads: int
    ) -> None:
        assert effects.pointings
        self._image, self._count = grid.box, cells.own.stop - cells.own.start
        owners = np.rint(cells.cells.sum(effects.pointings.labels) / cells.cells.counts)
        edges = np.searchsorted(owners, np.arange(len(effects.footprints) + 1)).tolist()
        self.density, self._pointings = np.full(len(owners), 1e-6), []
        for footprint, first, last in zip(effects.footprints, edges, edges[1:], strict=False):
            if not footprint.box.size:
                continue
            (part, east, north), uvw = grid.part(footprint.box), cells.uvw[first:last]
            n = np.sqrt(1 - east**2 - north**2)
            local = uvw @ np.array([[1, 0, 0], [0, 1, 0], [-east / n, -north / n, 1 / n]])
            self.density[first:last] = inverse_density(part, local, cells.weight[first:last])
            start, stop = max(first, cells.own.start), min(last, cells.own.stop)
            if start < stop:
                own = slice(start - first, stop - first)
                phase = np.exp(2j * np.pi * uvw[own] @ [east, north, n - 1]).astype(np.complex64)
                rows = slice(start - cells.own.start, stop - cells.own.start)
                operator = w_screen_operator(part, local, nthreads, own)
                self._pointings.append(_Pointing(rows, footprint, operator, phase))

    def forward(self, image: Float32Array) -> Complex64Array:
        values = np.zeros(self._count, np.complex64)
        for each in self._pointings:
            seen = each.footprint.screen * each.footprint.box.view(image, self._image)
            values[each.rows] = each.phase * each.operator.forward(seen)
        return values

    def add_adjoint(self, values: Complex64Array, image: Float32Array) -> None:
        for each in self._pointings:
            seen = np.zeros(each.footprint.box.shape, np.float32)
            each.operator.add_adjoint(each.phase.conj() * values[each.rows], seen)
            each.footprint.box.view(image, self._image)[...] += each.footprint.screen * seen


class _Varying:
    """Adds the leading principal components of the gains less one; weak gains need none."""

    def __init__(
        self, plain: Measurement, cells: Averager, effects: DirectionDependentEffects
    ) -> None:
        gain_pairs, screens, visibilities = effects.gain_pairs, effects.screens, cells.visibilities
        assert gain_pairs
        assert screens is not None
        flat = screens[:, ::2, ::2].reshape(len(screens), -1).astype(float)
        squares, axes = np.linalg.eigh(flat @ flat.T / flat.shape[1])
        kept = squares > 1e-10 * squares[-1]
        to_screens = (axes[:, kept] / np.sqrt(squares[kept])).T
        # The parts of each link's gain less one, along screens that are orthonormal.
        parts = effects.coefficients @ (axes[:, kept] * np.sqrt(squares[kept]))
        parts -= to_screens @ flat.mean(axis=1)
        weight = gain_pairs.sum(visibilities.weight)
        powers, mixes = np.linalg.eigh(((parts.conj().T * weight) @ parts).real / weight.sum())
        self._plain, self._terms = plain, []
        for mix in mixes.T[np.cumsum(powers) > _TOLERANCE**2]:
            gains = (parts @ mix).astype(np.complex64)
            column = visibilities.column(partial(gain_pairs.spread, gains), np.complex64)
            screen = np.tensordot(mix @ to_screens, screens, 1).astype(np.float32)
            self._terms.append((screen, cells.mean(column, visibilities.weight)[0][cells.own]))

    def forward(self, image: Float32Array) -> Complex64Array:
        values = self._plain.forward(image)
        for screen, gain in self._terms:
            values += gain * self._plain.forward(screen * image)
        return values

    def add_adjoint(self, values: Complex64Array, image: Float32Array) -> None:
        self._plain.add_adjoint(values, image)
        for screen, gain in self._terms:
            seen = np.zeros(image.shape, np.float32)
            self._plain.add_adjoint(gain.conj() * values, seen)
            image += screen * seen
