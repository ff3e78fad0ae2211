"""A line cube of visibilities."""

import logging
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from pfb_faceted.core.communicator import SerialCommunicator
from pfb_faceted.core.geometry import Complex64Array, Float32Array
from pfb_faceted.core.visibilities import Visibilities
from pfb_faceted.io.ms.selection import as_ranges
from pfb_faceted.operators.measurement.gridder import ACCURACY, COARSEST
from pfb_faceted.operators.measurement.operator import Operator, operator_of
from pfb_faceted.operators.measurement.uv_cells import beam_deviation, weighted_median
from pfb_faceted.parallel.communicators import SubcubeComms
from pfb_faceted.pipeline.catalogue import Catalogue
from pfb_faceted.pipeline.driver import Driver, digests_of
from pfb_faceted.pipeline.imaging_run import ImagingRun
from pfb_faceted.pipeline.lines.cube import DirtyBand, HeldBands, Imager, LineCube, Outcome
from pfb_faceted.pipeline.lines.grouped_data import GroupedData
from pfb_faceted.pipeline.result import Progress
from pfb_faceted.pipeline.start_and_mask import common_mask
from pfb_faceted.planning.data_sources import DataSource, MsSource, Read
from pfb_faceted.sky.sky import Sky
from pfb_faceted.solvers.lines.binned_line import BinnedLine
from pfb_faceted.solvers.lines.continuum import CellResidual, combination
from pfb_faceted.solvers.lines.detection import SOURCE_CONTRAST, contrast_of
from pfb_faceted.solvers.lines.visibility_channel import VisibilityChannel
from pfb_faceted.solvers.problem import (
    BandResult,
    HyperSaraOptions,
    LinePart,
    Problem,
    StartAndMask,
)

log = logging.getLogger(__name__)

# The visibilities that tell a band's noise, and the size of its beam.
_SAMPLE = 20_000


class VisibilityCube(LineCube):
    """Measurement Sets, or a store of reduced data.

    Args:
        options: those of the continuum's solve. Its `learn_weights` holds for the line too.
    """

    def __init__(
        self,
        run: ImagingRun,
        driver: Driver,
        start_and_mask: StartAndMask,
        options: HyperSaraOptions,
    ) -> None:
        self._run = run
        self._driver = driver
        self._start_and_mask = start_and_mask
        self._options = options
        self._grid = run.plan.grid
        self._source = run.plan.data_source
        self._catalogue = Catalogue(run.plan)
        self.facts = {}
        # The bands in which the model was not allowed to hold a source.
        self._lacking: list[int] = []
        self._residuals: list[CellResidual] = []

    def first_look(self, look: Callable[[Imager], Outcome]) -> Outcome:
        def work(read: Read) -> Outcome:
            return look(partial(self._dirty_bands, read))

        return self._source.read_with(work, self._run.world)

    def dirty_bands(self, bands: Sequence[int]) -> Iterator[DirtyBand]:
        return self._dirty_bands(self._source.read_again, bands)

    def _read(self, read: Read, bands: Sequence[int]) -> dict[int, Visibilities]:
        with self._run.timing("reading"):
            return read(dict.fromkeys(bands, SerialCommunicator()), self._run.new_storage)

    def _dirty_bands(self, read: Read, bands: Sequence[int]) -> Iterator[DirtyBand]:
        held = self._read(read, bands)

        def image(band: int) -> DirtyBand:
            own = held.pop(band)
            # The weights' median keeps their sum, and the values' mean the image, within range.
            step = own.count // _SAMPLE | 1
            own.rescale(
                own.unit * (float(np.abs(own.vis[::step]).mean(dtype=float)) or 1),
                own.weight_unit * float(np.median(own.weight[::step])),
            )
            operator = operator_of(self._grid, own, 1)
            data = self._less_continuum(own, operator)
            total = own.total(own.weight.__getitem__)
            plane = operator.adjoint(lambda at: own.weight[at] * data[at], COARSEST)
            median = weighted_median(np.hypot(*own.uvw[::step].T[:2]), own.weight[::step])
            beam = beam_deviation(median * self._grid.cell, self._grid.shape)
            # The weights seldom know that the channels at a bandpass's edge are noisier.
            powers = own.weight[::step] * np.square(np.abs(data[::step]), dtype=float)
            variance = (float(np.median(powers)) or 1) * own.unit**2 / total
            return DirtyBand(band, plane * np.float32(own.unit / total), 1 / variance, beam)

        with self._run.timing("solving"):
            images = self._run.threads.map(image, [band for band in held if held[band].count])
        return iter(images)

    def fit_continuum(
        self,
        name: str,
        groups: list[list[int]],
        peak: float,
        progress: Progress,
        line: BinnedLine | None = None,
    ) -> None:
        from pfb_faceted.pipeline.lines.visibility_continuum import fit_continuum

        assert isinstance(self._source, MsSource)
        run = self._run
        grouped = GroupedData(self._source, groups, peak, line)
        self.continuum, self._residuals, self._catalogue = fit_continuum(
            run, self._driver, self._start_and_mask, self._options, name, grouped, progress
        )

    def _apparent(
        self, band: Visibilities, factors: np.ndarray, *, is_whole: bool = True
    ) -> Float32Array:
        """Return a (y, x) sum of the continuum's planes as a band sees it, in the band's unit.

        Args:
            is_whole: whether it is for the gridder, and so has what is cut off the model image.
        """
        assert self.continuum
        plane = combination(self.continuum.planes, factors / band.unit)
        if is_whole and self.continuum.cut is not None:
            plane += combination(self.continuum.cut, factors / band.unit)
        if band.effects and band.effects.sensitivity is not None:
            plane *= band.effects.sensitivity
        return plane

    def _less_continuum(self, band: Visibilities, operator: Operator) -> Complex64Array:
        """Return a band's (visibility,) values less those of the continuum's model."""
        if not self.continuum:
            return band.vis
        shares, slopes = self.continuum.shares(band.mean_frequency)
        sky = Sky(
            {0: self._apparent(band, shares)},
            self.continuum.direct_at(band.mean_frequency, band.unit),
        )
        if band.channel_offsets is not None:
            sky = sky.with_image(1, self._apparent(band, slopes))
        return operator.residual(band.vis, sky, ACCURACY)

    def _left_by_continuum(self, band: Visibilities) -> Iterator[Complex64Array]:
        """Yield the (visibility,) terms of what the continuum's model leaves in a band."""
        assert self.continuum
        for at, share in self.continuum.neighbours(band.mean_frequency).items():
            yield self._residuals[at].in_band(self._grid, band, share)

    def hold(self, bands: range) -> HeldBands:
        learns = self._options.learn_weights
        problem, held = self._hold(self._source, bands, self._start_and_mask, learns_weights=learns)
        may_be_negative = self._options.lifts_positivity or self._options.lower_bound is None
        is_bound = bool(held.allowed) or not may_be_negative

        def add(index: int, pixels: Float32Array) -> None:
            band = problem.bands[index]
            channel = held.channels[index]
            assert isinstance(channel, VisibilityChannel)
            line = held.with_sources(index, pixels)
            result = self._result(band, channel, line)
            if len(channel.sources):
                # What was fitted of them is not quite what the model image holds.
                fitted = channel.sky_of_sources()
                lacked = pixels + fitted.images.get(0, 0) - line
                sky = result.sky.with_pixels(lacked, [1], channel.noise)
                result = replace(result, sky=sky.with_components(fitted.components))
            lacks_sky = is_bound and contrast_of(channel.image()) > SOURCE_CONTRAST
            if lacks_sky:
                self._lacking.append(bands[index])
            writer = self._run.writers["I"]
            self._run.add_band(
                writer, bands[index], band, result, problem.nthreads, lacks_sky=lacks_sky
            )

        return replace(held, add=add)

    def hold_bins(self, bins: list[list[int]], peak: float) -> HeldBands:
        assert isinstance(self._source, MsSource)
        source = GroupedData(self._source, bins, peak).source
        mask = StartAndMask(mask=common_mask(self._start_and_mask.mask, bins, np.logical_or))
        return self._hold(source, range(len(bins)), mask, learns_weights=False)[1]

    def _hold(
        self, source: DataSource, bands: range, mask: StartAndMask, *, learns_weights: bool
    ) -> tuple[Problem, HeldBands]:
        """Read some bands. Return their problem, and them less the continuum."""
        visibilities = [*self._read(source.read_again, bands).values()]

        def channel(index: int) -> VisibilityChannel:
            band = problem.bands[index]
            data = self._less_continuum(band, problem.operators[index])
            for term in self._left_by_continuum(band) if self.continuum else ():
                data -= term
            return VisibilityChannel(problem, index, data, learns_weights=learns_weights)

        with self._run.timing("solving"):
            digests = digests_of(visibilities)
            comms = SubcubeComms.alone(bands, self._grid.box)
            problem = self._driver.problem(comms, visibilities, mask)
            channels = problem.per_band(channel)
        allowed = problem.allowed if mask.mask else None
        return problem, HeldBands(problem.partition, channels, problem.unit, allowed, digests)

    def _result(
        self, band: Visibilities, channel: VisibilityChannel, line: Float32Array
    ) -> BandResult:
        weights = channel.weights
        part = LinePart(line, channel.residual)
        result = BandResult(
            Sky({0: line}), weights.weight, weights.report, residual=channel.residual, line=part
        )
        if not (continuum := self.continuum):
            return result

        def image_at(frequency: float) -> Float32Array:
            return self._apparent(band, continuum.shares(frequency)[0], is_whole=False)

        image = image_at(band.mean_frequency)
        centre = band.mean_frequency * np.exp(band.centre_shift)
        return replace(
            result,
            sky=self._whole_sky(band, line, image, channel),
            centred_model=line + image_at(centre) if band.centre_shift else None,
            residual=sum(self._left_by_continuum(band), channel.residual),
        )

    def _whole_sky(
        self,
        band: Visibilities,
        line: Float32Array,
        image: Float32Array,
        channel: VisibilityChannel,
    ) -> Sky:
        """Return the (y, x) line plus what `_less_continuum` subtracts, which has that image."""
        continuum = self.continuum
        assert continuum
        noise = (
            band.chi_square(channel.residual) / band.count / band.total(band.weight.__getitem__)
        ) ** 0.5
        # The continuum's pixels are alike in all the bands, so their errors add up.
        noise /= len(self._run.plan.bands) ** 0.5
        shares, slopes = continuum.shares(band.mean_frequency)
        sky = Sky({0: line + image}, continuum.direct_at(band.mean_frequency, band.unit))
        if continuum.cut is not None:
            sky = sky.with_pixels(self._apparent(band, shares) - image, [1], noise)
        if (offsets := band.channel_offsets) is not None:
            reach = float(np.abs(offsets).max()) or 1
            sky = sky.with_pixels(self._apparent(band, slopes), [0, 1], noise / reach)
        return sky

    def report(self) -> dict[str, Any]:
        if lacking := self._run.world.gather_lists(self._lacking):
            log.warning(
                "The residual of band %s holds a source that --mask or --positivity on keeps out of"
                " the model.",
                as_ranges(lacking),
            )
        return self._catalogue.finish(self._run)
