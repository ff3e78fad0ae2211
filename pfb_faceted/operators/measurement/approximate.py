"""The approximate operator of the minor cycles on one band's uv cells, with beams and gains."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from pfb_faceted.core.geometry import Complex64Array, Float32Array, Float64Array, ImageGrid
from pfb_faceted.core.visibilities import DirectionDependentEffects, Footprint
from pfb_faceted.operators.measurement.averaging import Averager, Cells
from pfb_faceted.operators.measurement.gridder import Measurement
from pfb_faceted.operators.measurement.preconditioner import inverse_density
from pfb_faceted.operators.measurement.w_screens import w_screen_operator

# The rms over the field and the cells of the gains' variation that is left to the major cycles.
_TOLERANCE = 0.15


def approximate_operator(
    grid: ImageGrid, cells: Cells, nthreads: int
) -> tuple[Measurement, Float64Array]:
    """Return the operator of this rank's cells, `cells.own`, and their inverse densities.

    The inverse densities, (cell,) float64, are the diagonal of the preconditioner.
    """
    operator: Measurement
    if cells.pointings:
        operator = mosaic = _Mosaic(grid, cells, nthreads)
        density = mosaic.density
    else:
        operator = w_screen_operator(grid, cells.uvw, nthreads, cells.own)
        density = inverse_density(grid, cells.uvw, cells.weight)
    if isinstance(cells, Averager):
        effects = cells.visibilities.effects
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
    """Each pointing has its own density, and an approximate operator centred on its box."""

    def __init__(self, grid: ImageGrid, cells: Cells, nthreads: int) -> None:
        self._image = grid.box
        self._count = cells.own.stop - cells.own.start
        self.density = np.full(len(cells.weight), 1e-6)
        self._pointings: list[_Pointing] = []
        for of_pointing, footprint in cells.pointings:
            first, last = of_pointing.start, of_pointing.stop
            if not footprint.box.size:
                continue
            box_grid, east, north = grid.part(footprint.box)
            if not isinstance(cells, Averager):
                # A box's cells have been turned to each footprint's middle already.
                east = north = 0.0
            uvw = cells.uvw[first:last]
            n = np.sqrt(1 - east**2 - north**2)
            # Shear u and v by w, which absorbs the slope of the w-term at the box's centre.
            local_uvw = uvw @ np.array([[1, 0, 0], [0, 1, 0], [-east / n, -north / n, 1 / n]])
            self.density[first:last] = inverse_density(
                box_grid, local_uvw, cells.weight[first:last]
            )
            start = max(first, cells.own.start)
            stop = min(last, cells.own.stop)
            if start < stop:
                own = slice(start - first, stop - first)
                phase = np.exp(2j * np.pi * uvw[own] @ [east, north, n - 1]).astype(np.complex64)
                rows = slice(start - cells.own.start, stop - cells.own.start)
                operator = w_screen_operator(box_grid, local_uvw, nthreads, own)
                self._pointings.append(_Pointing(rows, footprint, operator, phase))

    def forward(self, image: Float32Array) -> Complex64Array:
        values = np.zeros(self._count, np.complex64)
        for pointing in self._pointings:
            plane = pointing.footprint.screen * pointing.footprint.box.view(image, self._image)
            values[pointing.rows] = pointing.phase * pointing.operator.forward(plane)
        return values

    def add_adjoint(self, values: Complex64Array, image: Float32Array) -> None:
        for pointing in self._pointings:
            plane = np.zeros(pointing.footprint.box.shape, np.float32)
            pointing.operator.add_adjoint(pointing.phase.conj() * values[pointing.rows], plane)
            pointing.footprint.box.view(image, self._image)[...] += (
                pointing.footprint.screen * plane
            )


class _Varying:
    """Adds direction-dependent gains, as the leading principal components of gain - 1.

    Weak gains need no component.
    """

    def __init__(
        self, plain: Measurement, cells: Averager, effects: DirectionDependentEffects
    ) -> None:
        gain_pairs = effects.gain_pairs
        screens = effects.screens
        visibilities = cells.visibilities
        assert gain_pairs
        assert screens is not None
        # Orthonormalise the screens, on every second pixel of each axis.
        pixels = screens[:, ::2, ::2].reshape(len(screens), -1).astype(float)
        eigenvalues, axes = np.linalg.eigh(pixels @ pixels.T / pixels.shape[1])
        kept = eigenvalues > 1e-10 * eigenvalues[-1]
        norms = np.sqrt(eigenvalues[kept])
        to_screens = (axes[:, kept] / norms).T

        # The coefficients of each gain pair's gain - 1 in the orthonormal screens.
        deviations = effects.coefficients @ (axes[:, kept] * norms)
        deviations -= to_screens @ pixels.mean(axis=1)
        weight = gain_pairs.sum(visibilities.weight)
        covariance = ((deviations.conj().T * weight) @ deviations).real / weight.sum()
        powers, components = np.linalg.eigh(covariance)

        self._plain = plain
        self._terms: list[tuple[Float32Array, Complex64Array]] = []
        for component in components.T[np.cumsum(powers) > _TOLERANCE**2]:
            gains = (deviations @ component).astype(np.complex64)
            column = visibilities.column(partial(gain_pairs.spread, gains), np.complex64)
            screen = np.tensordot(component @ to_screens, screens, 1).astype(np.float32)
            cell_gains, _ = cells.mean(column, visibilities.weight)
            self._terms.append((screen, cell_gains[cells.own]))

    def forward(self, image: Float32Array) -> Complex64Array:
        values = self._plain.forward(image)
        for screen, gain in self._terms:
            values += gain * self._plain.forward(screen * image)
        return values

    def add_adjoint(self, values: Complex64Array, image: Float32Array) -> None:
        self._plain.add_adjoint(values, image)
        for screen, gain in self._terms:
            plane = np.zeros(image.shape, np.float32)
            self._plain.add_adjoint(gain.conj() * values, plane)
            image += screen * plane
