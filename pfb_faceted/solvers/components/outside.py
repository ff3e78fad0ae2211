"""Finding and fitting bright sources outside the image.

They are sought in a ladder of ever wider and coarser images of the residual. A peak is then fitted
on ever longer baselines, and is kept if it stands out at the full resolution.
"""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from pfb_faceted.core.geometry import (
    FWHM_PER_SIGMA,
    Complex64Array,
    Float32Array,
    Float64Array,
    ImageGrid,
)
from pfb_faceted.operators.measurement.gridder import COARSEST, Gridder
from pfb_faceted.sky.components import SHAPE_PARAMETERS, Components, shape_slopes
from pfb_faceted.solvers.components import selection
from pfb_faceted.solvers.components.newton import RIDGE
from pfb_faceted.solvers.components.sampling import ZOOM, Sample, Sampler
from pfb_faceted.solvers.components.waves import waves_of
from pfb_faceted.solvers.constants import (
    CONTRAST,
    MOST_DIRECT,
    OUTSIDE_REACH,
    SEARCH_SIDE,
    SEARCH_STEPS,
    SIDELOBE,
    SIGNIFICANCE,
)
from pfb_faceted.solvers.problem import Problem

# Sixteen places from one to three beam widths away, as (place, 2), on a sunflower's spiral.
_PLACES = np.linspace(1, 3, 16) * np.exp(1j * np.pi * (3 - 5**0.5) * np.arange(16))
_AROUND = np.column_stack([_PLACES.real, _PLACES.imag])


class OutsideFitter:
    """Holds the sources outside the image. Every method is collective.

    A `component` is a table of one source, with a flux and a slope in each band.

    Args:
        reach: the direction cosine out to which they are sought.

    Attributes:
        sampler: chooses the visibilities that `search` and `refit` need.
        has_waiting: whether the last search has left a peak for when brighter ones are fitted.
    """

    def __init__(self, problem: Problem, reach: float) -> None:
        grid = problem.grid
        self._problem = problem
        self._comm = problem.partition.comm
        # The corners of a wider square would be past the horizon.
        self._widest = 2 * min(reach, 0.5**0.5) / grid.cell
        self._side = max(SEARCH_SIDE, max(grid.shape) // 8 * 2)
        levels = 1 + max(int(np.ceil(np.log(self._widest / self._side) / np.log(ZOOM))), 0)
        self.sampler = Sampler(problem, levels)
        self.has_waiting = True
        self.components = Components.from_rows([], problem.partition.nband, is_outside=True)

    def refit(self, samples: Sequence[Sample]) -> None:
        """Fit each source in turn to the sample of level 0, and drop those that have faded."""
        kept = self.components[:0]
        for number in range(len(self.components)):
            before = self.components[[number]]
            for sample in samples:
                sample.residual += self._predict(before, sample)
            component = self._with_spectrum(self._step(before, samples[0]), samples[0])
            # The margin keeps a source on the edge from coming and going.
            is_outside = self._is_outside(component, margin=0.5)
            if is_outside and self._stands_out(component, samples[0], SIGNIFICANCE):
                kept += component
                for sample in samples:
                    sample.residual -= self._predict(component, sample)
        self.components = kept

    def search(self, samples: Sequence[Sample]) -> bool:
        """Add the sources that each level's sample shows. Return whether there were any."""
        count = len(self.components)
        self.has_waiting = False
        for level in range(len(samples)):
            is_wider = self._side * ZOOM**level > 1.5 * min(self._problem.grid.shape)
            # With fewer visibilities than pixels across, an image is all sidelobes.
            has_data = self.sampler.counts[level] >= self._side
            while is_wider and has_data and self._search_level(samples, level):
                pass
        return len(self.components) > count

    def _search_level(self, samples: Sequence[Sample], level: int) -> bool:
        count = len(self.components)
        if count >= MOST_DIRECT:
            return False
        for position in self._peaks(samples[level], level)[: MOST_DIRECT - count]:
            component = self._follow(position, samples[: level + 1])
            width = FWHM_PER_SIGMA * self._beam(samples[0], np.zeros(SHAPE_PARAMETERS))
            distances = np.hypot(*(self.components.positions - component.positions).T)
            # What a known source has left is for its refit.
            if not self._is_outside(component) or min(distances, default=np.inf) < width:
                continue
            # No beam of a mosaic may reach it.
            if not component.fluxes.any():
                continue
            # Noise that passed the search's own threshold must fail here.
            if not self._stands_out(component, samples[0], 2 * SIGNIFICANCE):
                break
            # A wide Gaussian can take up a stripe of errors, but a source has a peak too.
            point = Components.points(component.positions, component.terms)
            point = self._with_spectrum(point, samples[0])
            if not self._stands_out(point, samples[0], SIGNIFICANCE):
                break
            self.components += component
            for sample in samples:
                sample.residual -= self._predict(component, sample)
        return len(self.components) > count

    def _peaks(self, sample: Sample, level: int) -> Float64Array:
        """Return the (peak, 2) positions beyond the image that may be sources, brightest first."""
        grid = self._problem.grid
        zoom = ZOOM**level
        side = max(min(self._side, 2 * int(self._widest / zoom / 2 + 1)), 32)
        pixels = np.zeros((side, side), np.float32)
        if len(sample.uvw):
            gridder = Gridder(ImageGrid(side, side, zoom * grid.cell), sample.uvw)
            pixels = gridder.image((sample.weight * sample.residual).__getitem__, COARSEST)
        pixels = self._comm.sum_image(pixels)
        noise = selection.robust_rms(pixels)
        beam = min(self._beam(sample, np.zeros(SHAPE_PARAMETERS)) / zoom, side / 16)
        image = selection.ResidualImage(pixels, noise, noise, beam, np.ones(1))
        # Two peaks within a beam width are one source.
        is_highest = pixels >= ndimage.maximum_filter(pixels, 2 * int(image.width) + 1)
        peaks = np.argwhere(is_highest & (pixels > SIGNIFICANCE * noise))
        offsets = zoom * (peaks - side // 2)
        is_beyond = (np.abs(offsets) + zoom >= np.divide(grid.shape, 2)).any(axis=1)
        heights = pixels[tuple(peaks.T)] * is_beyond
        heights *= heights > CONTRAST * image.surroundings(peaks)
        # A lower peak may be a sidelobe of the highest, even if that is in the image.
        is_clear = heights > SIDELOBE * pixels.max()
        self.has_waiting |= bool(heights[~is_clear].any())
        order = np.argsort(-heights)[: is_clear.sum()]
        return (offsets[order] + np.floor_divide(grid.shape, 2)).astype(float)

    def _follow(self, position: Float64Array, samples: Sequence[Sample]) -> Components:
        """Fit a source on ever longer baselines, with a flat spectrum until the last step."""
        flat = np.tile([1.0, 0.0], (1, self._problem.partition.nband, 1))
        component = Components.points(position[None], flat)
        for sample in reversed(samples):
            for _ in range(SEARCH_STEPS // 4):
                component = self._step(component, sample)
        component = self._step(self._with_spectrum(component, samples[0]), samples[0])
        return self._with_spectrum(component, samples[0])

    def _step(self, component: Components, sample: Sample) -> Components:
        """Take a Gauss-Newton step in the shape. The sample's residual must hold the source."""
        waves, frequencies = self._waves(component, sample)
        model = np.sqrt(sample.weight) * self._spectrum(component, sample) * waves
        rows = [
            model,
            *(model * shape_slopes(frequencies)),
            np.sqrt(sample.weight) * sample.residual,
        ]
        parts = np.array(rows, np.complex64).view(np.float32).astype(float)
        products = self._comm.sum(parts[:-1] @ parts.T)
        curvature = products[:, :-1] * (1 + RIDGE * np.eye(6)) + 1e-300 * np.eye(6)
        # The model is linear in a factor on the fluxes, and in that factor times each step.
        factor, *steps = np.linalg.solve(curvature, products[:, -1])
        if not factor > 0:
            return component
        beam = self._beam(sample, component.shapes[0])
        step = np.array(steps) / factor
        step /= max(np.abs(step / [beam, beam, beam**2, beam**2, beam**2]).max(), 1)
        return Components(component.shapes + step, component.terms, True).within(np.inf)

    def _with_spectrum(self, component: Components, sample: Sample) -> Components:
        """Fit each band's flux and slope. The sample's residual must hold the source."""
        waves = self._waves(component, sample)[0]
        power = sample.weight * np.abs(waves) ** 2
        match = sample.weight * (waves.conj() * sample.residual).real
        offsets = sample.offsets
        terms = [
            power,
            power * offsets,
            match,
            power * offsets,
            power * offsets**2,
            match * offsets,
        ]
        nband = self._problem.partition.nband
        sums = self._comm.sum([np.bincount(sample.bands, each, nband) for each in terms])
        system = sums.T.reshape(nband, 2, 3)
        curvature = system[..., :2] * (1 + 1e-6 * np.eye(2)) + 1e-300 * np.eye(2)
        fluxes, slopes = np.linalg.solve(curvature, system[..., 2:])[..., 0].T
        # No sidelobe of the primary beam changes faster. In a narrow band, the rest is noise.
        steepest = 2 * np.pi * OUTSIDE_REACH * np.abs(fluxes).max()
        spectra = np.column_stack([fluxes, np.clip(slopes, -steepest, steepest)])
        return Components(component.shapes, spectra[None], True)

    def _stands_out(self, component: Components, sample: Sample, factor: float) -> bool:
        """Tell whether a source is `factor` times the rms that the same filter finds around it."""
        model = self._predict(component, sample)
        left = sample.weight * model.conj() * (sample.residual - model)
        frequencies = waves_of(self._problem.grid, component.shapes[0], sample.uvw)[1]
        places = FWHM_PER_SIGMA * self._beam(sample, component.shapes[0]) * _AROUND
        phases = (2 * np.pi * places).astype(np.float32) @ frequencies
        around = self._comm.sum(np.cos(phases) @ left.real + np.sin(phases) @ left.imag)
        peak = float(self._comm.sum(np.sum(sample.weight * np.abs(model) ** 2, dtype=float)))
        is_high = peak > factor * np.sqrt(np.mean(around**2))
        return bool(is_high) and self._mean_flux(component, sample) > 0

    def _beam(self, sample: Sample, shape: Float64Array) -> float:
        """Return the deviation, in pixels, of a Gaussian like a component through the beam."""
        grid = self._problem.grid
        waves, frequencies = waves_of(grid, shape, sample.uvw)
        power = sample.weight * np.abs(waves) ** 2
        own = [np.sum(each, dtype=float) for each in (power, power * frequencies**2)]
        total, moment = self._comm.sum(own) + 1e-300
        return float(np.sqrt(total / (2 * np.pi**2 * moment)))

    def _mean_flux(self, component: Components, sample: Sample) -> float:
        own = np.sum(sample.weight * component.fluxes[0, sample.bands], dtype=float)
        return float(self._comm.sum(own))

    def _is_outside(self, component: Components, margin: float = 0) -> bool:
        """Tell whether a source is beyond the outermost pixels' centres, and above the horizon."""
        grid = self._problem.grid
        position = component.positions[0]
        is_beyond = (position < margin) | (position > np.subtract(grid.shape, 1 + margin))
        radius = grid.cell * np.hypot(*(position - np.floor_divide(grid.shape, 2)))
        return bool(is_beyond.any() and radius < 1)

    def _waves(self, component: Components, sample: Sample) -> tuple[Complex64Array, Float32Array]:
        """Do `waves_of`, through the beams of a mosaic."""
        problem = self._problem
        waves, frequencies = waves_of(problem.grid, component.shapes[0], sample.uvw)
        for index, operator in problem.operators.items():
            if ((beams := operator.beams_towards(component)[:, 0]) != 1).any():
                is_own = sample.bands == problem.partition.own_bands[index]
                waves[is_own] *= beams[sample.pointings[is_own]]
        return waves, frequencies

    def _spectrum(self, component: Components, sample: Sample) -> np.ndarray:
        fluxes, slopes = component.terms[0].T.astype(np.float32)
        return fluxes[sample.bands] + slopes[sample.bands] * sample.offsets

    def _predict(self, component: Components, sample: Sample) -> Complex64Array:
        waves = self._waves(component, sample)[0]
        return self._spectrum(component, sample) * waves
