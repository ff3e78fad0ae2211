"""A line cube of dirty images."""

import logging
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pfb_faceted.core.errors import InputError
from pfb_faceted.core.geometry import Float32Array
from pfb_faceted.operators.transforms.convolution import centred
from pfb_faceted.parallel.communicators import SubcubeComms
from pfb_faceted.parallel.partition import Partition
from pfb_faceted.pipeline.band_images import BandFacts, BandImages
from pfb_faceted.pipeline.driver import Driver, on_root
from pfb_faceted.pipeline.imaging_run import ImagingRun
from pfb_faceted.pipeline.lines.cube import DirtyBand, HeldBands, Imager, LineCube, Outcome
from pfb_faceted.pipeline.result import Progress
from pfb_faceted.pipeline.start_and_mask import Mask, common_mask
from pfb_faceted.planning.data_sources import DirtyCubeSource
from pfb_faceted.settings import MuffinSettings
from pfb_faceted.solvers.lines.binned_line import BinnedLine
from pfb_faceted.solvers.lines.continuum import Continuum, combination
from pfb_faceted.solvers.lines.image_channel import ImageChannel, ImageKind
from pfb_faceted.solvers.lines.solver import LineOptions
from pfb_faceted.solvers.muffin.dirty_planes import DirtyPlane, chosen_kinds, digest_of
from pfb_faceted.solvers.muffin.solver import MuffinOptions

log = logging.getLogger(__name__)

# The bands from which the kinds of edge and of noise are told.
_SAMPLE = 16


@dataclass(frozen=True)
class _MeanPlane:
    """The mean of some bands at their mean `frequency`, and the `digest` of the data in it."""

    plane: DirtyPlane
    frequency: float
    digest: tuple[int, int]


class ImageCube(LineCube):
    """Dirty images with their PSFs. The continuum is MUFFIN's model of the groups' mean images."""

    def __init__(
        self, run: ImagingRun, settings: MuffinSettings, driver: Driver, mask: Mask | None
    ) -> None:
        source = run.plan.data_source
        assert isinstance(source, DirtyCubeSource)
        self._run = run
        self._settings = settings
        self._driver = driver
        self._mask = mask
        self._source = source
        self._frequencies: list[float] = run.plan.bands.centre.tolist()
        self._options: LineOptions | None = None
        # The (group, y, x) residual images of the continuum, in Jy/beam.
        self._residuals = np.zeros((0, *run.plan.grid.shape), np.float32)

    def _read(self, bands: Sequence[int]) -> dict[int, DirtyPlane]:
        with self._run.timing("reading"):
            pairs = ((band, self._source.images(band)) for band in bands)
            return {band: DirtyPlane(*pair) for band, pair in pairs if pair}

    def first_look(self, look: Callable[[Imager], Outcome]) -> Outcome:
        self._judge_sample()
        return look(self.dirty_bands)

    def _judge_sample(self) -> None:
        """Set the kinds of edge and of noise, the unit and the usual noise, from a few bands."""
        nband = len(self._run.plan.bands)
        step = -(-nband // _SAMPLE)
        samples = (self._read(range(first, nband, step)) for first in range(step))
        planes = next(filter(None, samples), {}).values()
        if not planes:
            raise InputError(
                f"Every band of {self._settings.dirty[0]} or its PSF is blank; check them."
            )

        def mean(measure: Callable[[DirtyPlane], float]) -> float:
            return float(np.mean(self._run.threads.map(measure, planes)))

        edges, colour = chosen_kinds(mean, self._settings.edges, self._settings.noise_colour)
        log.info("Taking --edges %s and --noise-colour %s.", edges, colour)
        self.facts = {"edges": edges, "noise_colour": colour}
        self._kind = ImageKind(edges == "periodic", colour == "white")
        self._unit = float(np.exp(mean(lambda each: np.log(float(np.nanmax(np.abs(each.dirty)))))))
        noises = self._run.threads.map(self._noise_of, planes)
        self._noise = float(np.median(noises))

    def _noise_of(self, plane: DirtyPlane) -> float:
        """Return a first estimate of the rms, in the cube's unit."""
        channel = self._channel(plane, 0)
        channel.measure(np.zeros(plane.dirty.shape, np.float32))
        return channel.noise

    def _channel(self, plane: DirtyPlane, band: int) -> ImageChannel:
        scaled = DirtyPlane(plane.dirty / np.float32(self._unit), plane.psf)
        return ImageChannel(scaled, self._kind, band)

    def _continuum_at(self, frequency: float) -> Float32Array:
        """Return the (y, x) model of the continuum, in the cube's unit."""
        assert self.continuum
        shares, _ = self.continuum.shares(frequency)
        return combination(self.continuum.planes, shares / self._unit)

    def _left_by_continuum(self, frequency: float) -> Float32Array:
        assert self.continuum
        shares = np.zeros(len(self._residuals))
        for at, share in self.continuum.neighbours(frequency).items():
            shares[at] = share
        return combination(self._residuals, shares / self._unit)

    def _weight(self, channel: ImageChannel) -> float:
        """Sidelobes raise a first estimate of the noise, so only a large one is believed."""
        return min(channel.noise_doubt * self._noise / channel.noise, 1) ** 2

    def dirty_bands(self, bands: Sequence[int]) -> Iterator[DirtyBand]:
        planes = self._read(bands)

        def image(band: int) -> DirtyBand:
            channel = self._channel(planes.pop(band), band)
            empty = np.zeros(self._run.plan.grid.shape, np.float32)
            channel.measure(
                self._continuum_at(self._frequencies[band]) if self.continuum else empty
            )
            image = np.float32(self._unit) * channel.image()
            return DirtyBand(band, image, channel.noise**-2, channel.beam)

        with self._run.timing("solving"):
            images = self._run.threads.map(image, list(planes))
        return iter(images)

    def _mean_of(self, bands: list[int], line: BinnedLine | None = None) -> _MeanPlane | None:
        """Return the weighted mean of some bands, less any line; None if they are blank."""
        dirty: Any = 0
        psf: Any = 0
        of_line: Any = 0
        weights = {}
        bin_of = line.bin_of_bands(len(self._frequencies)) if line else None
        for band in bands:
            for plane in self._read([band]).values():
                channel = self._channel(plane, band)
                channel.measure(np.zeros(plane.dirty.shape, np.float32))
                weights[band] = weight = self._weight(channel)
                dirty = dirty + weight * plane.dirty.astype(float)
                psf = psf + weight * centred(plane.psf, np.shape(psf) or plane.psf.shape)
                if line and bin_of is not None and bin_of[band] >= 0:
                    model = line.plane(bin_of[band]) / np.float32(self._unit)
                    of_line = of_line + weight * self._unit * channel.convolved(model)
        total = sum(weights.values())
        if not total or np.isnan(dirty).all():
            return None
        frequency = np.average(self._run.plan.bands.centre[list(weights)], 0, [*weights.values()])
        mean = DirtyPlane((dirty / total).astype(np.float32), (psf / total).astype(np.float32))
        less_line = DirtyPlane(((dirty - of_line) / total).astype(np.float32), mean.psf)
        return _MeanPlane(less_line, float(frequency), digest_of(mean))

    def fit_continuum(
        self,
        name: str,
        groups: list[list[int]],
        peak: float,
        progress: Progress,
        line: BinnedLine | None = None,
    ) -> None:
        world = self._run.world
        frequencies = on_root(world, lambda: self._fit_on_root(name, groups, progress, line))
        if frequencies and not world.is_root:
            shape = len(frequencies), *self._run.plan.grid.shape
            self.continuum = Continuum(np.array(frequencies), np.zeros(shape, np.float32))
            self._residuals = np.zeros(shape, np.float32)
        if frequencies and self.continuum:
            for plane in (*self.continuum.planes, *self._residuals):
                plane[...] = world.sum_image(plane)

    def _partition(self, bands: Sequence[int]) -> Partition:
        run = self._run
        shape = len(bands), *run.plan.grid.shape
        return Partition(
            shape, run.threads, SubcubeComms.alone(bands, run.plan.grid.box), run.storage
        )

    def _fit_on_root(
        self, name: str, groups: list[list[int]], progress: Progress, line: BinnedLine | None
    ) -> list[float]:
        """Set the continuum and return its frequencies."""
        means = {tuple(group): mean for group in groups if (mean := self._mean_of(group, line))}
        if not means:
            return []
        planes = [each.plane for each in means.values()]
        frequencies = [each.frequency for each in means.values()]
        mask = common_mask(self._mask, list(means))
        digests = [each.digest for each in means.values()]

        def hold() -> HeldBands:
            channels = {at: self._channel(plane, at) for at, plane in enumerate(planes)}
            return HeldBands(self._partition(list(channels)), channels, self._unit, mask, digests)

        with self._run.timing("solving"):
            # From turn to turn the bands, and so the noise, hardly change.
            if not (self._options and line):
                self._options = self._tuned(f"{name}/tuning", hold(), progress)
            held = hold()
            solver = held.solve(self._driver, name, self._options, progress)
        unit = np.float32(self._unit)
        models = [held.with_sources(at, plane) for at, plane in enumerate(solver.model)]
        self.continuum = Continuum(np.array(frequencies), unit * np.array(models))
        self._residuals = unit * np.array([each.image() for each in held.channels.values()])
        return frequencies

    def _tuned(self, name: str, held: HeldBands, progress: Progress) -> LineOptions:
        """Return the options of the continuum's solve, with weights that suit its planes."""
        muffin = MuffinOptions(basis=self._settings.basis, iterations=self._settings.iterations)
        options = LineOptions(muffin, self._settings.positivity)
        return held.tuned(self._driver, name, options, progress).options(options)

    def _less_continuum(self, plane: DirtyPlane, band: int, frequency: float) -> ImageChannel:
        channel = self._channel(plane, band)
        if self.continuum:
            seen = channel.convolved(self._continuum_at(frequency))
            channel.subtract(seen + self._left_by_continuum(frequency))
        return channel

    def hold_bins(self, bins: list[list[int]], peak: float) -> HeldBands:
        means = {at: mean for at, bands in enumerate(bins) if (mean := self._mean_of(bands))}
        channels = {
            at: self._less_continuum(mean.plane, at, mean.frequency) for at, mean in means.items()
        }
        digests = [means[at].digest if at in means else digest_of(None) for at in range(len(bins))]
        partition = self._partition(range(len(bins)))
        allowed = common_mask(self._mask, bins, np.logical_or)
        return HeldBands(partition, channels, self._unit, allowed, digests)

    def hold(self, bands: range) -> HeldBands:
        planes = self._read(bands)

        def channel_of(band: int) -> ImageChannel:
            return self._less_continuum(planes[band], band, self._frequencies[band])

        with self._run.timing("solving"):
            made = self._run.threads.map(channel_of, planes)
        channels = {bands.index(band): each for band, each in zip(planes, made, strict=True)}

        def add(index: int, pixels: Float32Array) -> None:
            band = bands[index]
            line = held.with_sources(index, pixels)
            self._run.writers["I"].add(
                band, self._images(band, planes[band], channels[index], line)
            )

        mask = self._mask
        allowed = (lambda index: mask(bands[index])) if mask else None
        digests = [digest_of(planes.get(band)) for band in bands]
        partition = self._partition(bands)
        held = HeldBands(partition, channels, self._unit, allowed, digests, add)
        return held

    def _images(
        self, band: int, plane: DirtyPlane, channel: ImageChannel, line: Float32Array
    ) -> BandImages:
        unit = np.float32(self._unit)
        of_line = {"model": unit * line, "residual": unit * channel.residual}
        planes = {"dirty": plane.dirty, "psf": centred(plane.psf, line.shape)} | of_line
        if self.continuum:
            frequency = self._frequencies[band]
            planes["model"] = unit * (line + self._continuum_at(frequency))
            planes["residual"] = unit * (channel.residual + self._left_by_continuum(frequency))
        facts = BandFacts(int(np.isfinite(plane.dirty).sum()), self._weight(channel))
        facts.reduced_chi_square = channel.misfit
        return BandImages(planes, facts, line=of_line)

    def report(self) -> dict[str, Any]:
        return {}
