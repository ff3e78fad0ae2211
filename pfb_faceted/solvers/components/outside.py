"""Finding and fitting the sources outside the image.

They are sought in a ladder of ever wider and coarser images of the residual. A peak is then fitted
on ever longer baselines, and is kept if it is significant at the full resolution. Each is
subtracted before the next is judged, so that its sidelobes are not taken for more.
"""

from collections.abc import Sequence

import numpy as np

from pfb_faceted.core.geometry import FWHM_PER_SIGMA, Float32Array, Float64Array, ImageGrid
from pfb_faceted.operators.measurement.gridder import COARSEST, Gridder
from pfb_faceted.sky.components import SHAPE_PARAMETERS, Components
from pfb_faceted.solvers.components.pool import Pool, Source
from pfb_faceted.solvers.components.sampling import ZOOM, Sample, Sampler
from pfb_faceted.solvers.components.selection import local_maxima, robust_rms
from pfb_faceted.solvers.components.significance import student_bar
from pfb_faceted.solvers.components.source_fit import Evidence, Fit, as_pair, stepped
from pfb_faceted.solvers.constants import MARGINAL, SEARCH_SIDE, SIGNIFICANCE
from pfb_faceted.solvers.problem import Problem

# The most steps of a fit, and the false peaks after which an image is given up.
_PATIENCE = 6
# What has lowered χ² by less than this share has not changed what else can be seen.
_SLIGHT = 0.05


class OutsideFitter:
    """Holds the sources outside the image. Construction and `fit` are collective.

    Args:
        reach: the direction cosine out to which they are sought.

    Attributes:
        sampler: chooses the visibilities that `fit` needs.
        has_waiting: whether sky in the image may have hidden a source from the last search.
    """

    def __init__(self, problem: Problem, reach: float) -> None:
        grid = problem.grid
        self._problem = problem
        # The corners of a wider square would be past the horizon.
        self._widest = 2 * min(reach, 0.5**0.5) / grid.cell
        levels = 1 + max(int(np.ceil(np.log(self._widest / SEARCH_SIDE) / np.log(ZOOM))), 0)
        self.sampler = Sampler(problem, levels)
        self.has_waiting = True
        self.components = Components.from_rows([], problem.partition.nband, is_outside=True)
        self._sources: list[Source] = []
        self._pools: list[Pool] = []
        self._inside: list[Source] = []
        self._least = 0.0

    def fit(
        self, samples: Sequence[Sample], inside: Components, noise: float, *, may_search: bool
    ) -> bool:
        """Refit the sources, drop those that have faded, and tell whether any more were found.

        Args:
            samples: those of each level, or of the first alone if there is no search.
            inside: the components in the image.
            noise: the rms of the image, with the antennas' errors.
        """
        if not (may_search or len(self.components)):
            return False
        self._pools = [Pool(self._problem, sample) for sample in samples]
        self._sources = list(map(Source, self.components.shapes, self.components.terms))
        self._inside = list(map(Source, inside.shapes, inside.terms))
        self._least = SIGNIFICANCE * noise
        self._refit()
        has_found = False
        while may_search:
            before, count = self._pools[0].chi2(), len(self._sources)
            self.has_waiting = False
            for number in range(count):
                self._split(number)
            for level, side in self._ladder():
                self._search(level, side)
            if len(self._sources) == count:
                break
            has_found = True
            # Each was fitted amid the sidelobes of those that were found after it.
            self._refit()
            may_search = self._pools[0].chi2() < (1 - _SLIGHT) * before
        shapes = np.reshape([each.shape for each in self._sources], (-1, SHAPE_PARAMETERS))
        terms = np.array([each.spectrum for each in self._sources])
        self.components = Components(
            shapes, terms.reshape(-1, *self.components.terms.shape[1:]), True
        )
        self._pools = []
        return has_found

    def _refit(self) -> None:
        """Step each source in turn, until all rest."""
        pool, *coarser = self._pools
        old = list(self._sources)
        moving = every = list(range(len(old)))
        for _ in range(_PATIENCE * bool(old)):
            before = pool.chi2()
            moving = [number for number in moving if self._step(number)]
            if pool.chi2() < (1 - _SLIGHT) * before:
                moving = every
        kept = []
        for source in self._sources:
            pool.add(source, 1)
            evidence = Evidence(source, pool)
            is_seen = evidence.flux > student_bar(evidence.freedom, SIGNIFICANCE) * evidence.error
            # The margin keeps a source on the edge from coming and going.
            if is_seen and source.spectrum.any() and self._is_outside(source, margin=0.5):
                kept.append(source)
                pool.add(source, -1)
        self._sources = kept
        for each in coarser:
            for sign, sources in ((1, old), (-1, kept)):
                for source in sources:
                    each.add(source, sign)

    def _step(self, number: int) -> bool:
        pool = self._pools[0]
        pool.add(self._sources[number], 1)
        fit = stepped(self._sources[number], pool)
        self._sources[number] = fit.source
        pool.add(fit.source, -1)
        return fit.has_moved

    def _split(self, number: int) -> None:
        """Put two points in place of a bright, long source, if they fit much better."""
        pool = self._pools[0]
        source = self._sources[number]
        if source.shape[2] == source.shape[3]:
            return
        before = pool.chi2()
        if pool.total * np.mean(source.spectrum[:, 0] ** 2) < _SLIGHT * before:
            return
        residual = pool.residual.copy()
        pool.add(source, 1)
        pair = as_pair(source, pool, _PATIENCE)
        for each in pair:
            pool.add(each, -1)
        is_positive = all(np.vdot(each.spectrum, source.spectrum) > 0 for each in pair)
        if not (is_positive and pool.chi2() < (1 - _SLIGHT) * before):
            pool.residual[...] = residual
            return
        self._sources[number] = pair[0]
        self._sources.append(pair[1])
        for coarser in self._pools[1:]:
            for each, sign in zip((source, *pair), (1, -1, -1), strict=True):
                coarser.add(each, sign)

    def _ladder(self) -> list[tuple[int, int]]:
        """Return the levels to search, and the sides of their images.

        The nearest sources do most harm, and are sought on a good share of the baselines. The more
        there are, the larger the images that tell them apart, and that their own cost warrants.
        """
        counts = self.sampler.counts
        shape = self._problem.grid.shape
        well_covered = np.flatnonzero(counts >= counts[0] / ZOOM).max()
        of_nearest = ZOOM * max(shape) / ZOOM**well_covered
        of_crowd = SEARCH_SIDE * len(self._sources) ** 0.5 / ZOOM
        wanted = np.clip(max(of_nearest, of_crowd), SEARCH_SIDE, ZOOM * SEARCH_SIDE)
        ladder = []
        for level in np.flatnonzero(counts).tolist():
            side = 32 * int(np.ceil(min(wanted, self._widest / ZOOM**level) / 32))
            if side * ZOOM**level > min(shape):
                ladder.append((level, side))
            if side * ZOOM**level >= self._widest:
                break
        return ladder

    def _search(self, level: int, side: int) -> None:
        """Add the sources that one image shows, brightest first."""
        grid = self._problem.grid
        zoom = ZOOM**level
        pool = self._pools[level]
        pixels = self._image(pool, ImageGrid(side, side, zoom * grid.cell))
        noise = robust_rms(pixels)
        peaks = local_maxima(pixels, MARGINAL * noise)
        peaks = peaks[np.argsort(-pixels[tuple(peaks.T)], kind="stable")]
        heights = pixels[tuple(peaks.T)].astype(float)
        offsets = zoom * (peaks - side // 2)
        places = (offsets + np.floor_divide(grid.shape, 2)).astype(float)
        is_beyond = (np.abs(offsets) + zoom >= np.divide(grid.shape, 2)).any(axis=1)
        self.has_waiting |= bool((heights[~is_beyond] > SIGNIFICANCE * noise).any())
        patience = _PATIENCE
        for place, height in zip(places[is_beyond], heights[is_beyond], strict=True):
            # It may have been a sidelobe of one that has been subtracted since.
            if pool.height_at(place) < height / 2:
                continue
            fit = self._followed(self._point(place, height), level)
            is_rival = ~is_beyond & (heights > height / 2)
            rivals = places[is_rival], heights[is_rival]
            doubt = self._doubt(fit)
            if doubt < 1 and not self._is_sidelobe(fit, doubt, level, *rivals):
                self._sources.append(fit.source)
                for each in self._pools:
                    each.add(fit.source, -1)
                self._split(len(self._sources) - 1)
                patience = _PATIENCE
            elif not (patience := patience - 1):
                return

    def _image(self, pool: Pool, grid: ImageGrid) -> Float32Array:
        """Return the (y, x) image of a residual in Jy/beam. Each rank grids a share."""
        comm = self._problem.partition.comm
        at = slice(comm.rank, None, comm.size)
        pixels = np.zeros(grid.shape, np.float32)
        if len(values := pool.weight[at] * pool.residual[at]):
            pixels = Gridder(grid, pool.uvw[at]).image(values.__getitem__, COARSEST)
        return comm.sum_image(pixels) / np.float32(pool.total or 1)

    def _point(self, place: Float64Array, flux: float) -> Source:
        flat = np.tile([flux, 0.0], (self._problem.partition.nband, 1))
        return Source(np.append(place, np.zeros(SHAPE_PARAMETERS - 2)), flat)

    def _followed(self, source: Source, level: int) -> Fit:
        """Fit a source on ever longer baselines, with a flat spectrum until it has all."""
        stages = [(pool, False) for pool in self._pools[level::-1]]
        for pool, has_spectrum in (*stages, (self._pools[0], True)):
            for _ in range(_PATIENCE):
                fit = stepped(source, pool, has_spectrum=has_spectrum)
                source = fit.source
                if not fit.has_moved:
                    break
        return fit

    def _doubt(self, fit: Fit) -> float:
        """Return the flux that chance hardly gives in the whole search, over a new source's."""
        source = fit.source
        if not (fit.power and self._is_outside(source)):
            return np.inf
        # What a known source has left is for its refit.
        gaps = np.reshape([each.shape[:2] for each in self._sources], (-1, 2)) - source.shape[:2]
        if (np.sum(gaps @ fit.sharpness * gaps, axis=1) < FWHM_PER_SIGMA**2).any():
            return np.inf
        evidence = Evidence(source, self._pools[0])
        radius = np.hypot(*(source.shape[:2] - np.floor_divide(self._problem.grid.shape, 2)))
        # The more sources there are, the likelier is another, and the more they hide each other.
        trials = max(np.pi * radius**2 / (1 + len(self._sources)) ** 3, 1)
        bar = student_bar(evidence.freedom, SIGNIFICANCE, trials)
        if not max(bar * evidence.error, self._least) < evidence.flux:
            return np.inf
        for known in filter(None, (self._sources, self._inside)):
            brightest = max(known, key=lambda each: abs(each.spectrum[:, 0].sum()))
            if evidence.twin(self._point(brightest.shape[:2], 1)) < -evidence.flux / 2:
                return np.inf
        return bar * max(evidence.error, evidence.surroundings(fit.sharpness)) / evidence.flux

    def _is_sidelobe(
        self, fit: Fit, doubt: float, level: int, places: Float64Array, heights: Float64Array
    ) -> bool:
        """Tell whether it fades once the likeliest of some peaks in the image has been fitted."""
        if not len(places):
            return False
        pool = self._pools[level]
        model = pool.model(fit.source)
        shares = heights * pool.matched(places, pool.weight * model)
        likeliest = int(shares.argmax())
        if MARGINAL * shares[likeliest] < pool.weight @ np.abs(model) ** 2:
            return False
        rival = self._followed(self._point(places[likeliest], heights[likeliest]), level)
        # An array of few antennas has sidelobes almost as high as its beam, so the image is
        # preferred unless the source fits significantly better.
        if rival.power < (1 - doubt**2) * fit.power or self._is_outside(rival.source):
            return False
        self._pools[0].add(rival.source, -1)
        is_left = self._doubt(fit) < 1
        self._pools[0].add(rival.source, 1)
        return not is_left

    def _is_outside(self, source: Source, margin: float = 0) -> bool:
        """Tell whether a source is beyond the outermost pixels' centres, and above the horizon."""
        grid = self._problem.grid
        position = source.shape[:2]
        is_beyond = (position < margin) | (position > np.subtract(grid.shape, 1 + margin))
        radius = grid.cell * np.hypot(*(position - np.floor_divide(grid.shape, 2)))
        return bool(is_beyond.any() and radius < 1)
