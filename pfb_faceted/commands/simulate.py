"""`simulate`: a Measurement Set from a sky image."""

import logging
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pfb_faceted.core.errors import InputError, OptionError
from pfb_faceted.core.geometry import (
    ARCSEC,
    LIGHT_SPEED,
    Bands,
    Float32Array,
    Float64Array,
    ImageGrid,
    PhaseCentre,
)
from pfb_faceted.core.groups import Column
from pfb_faceted.core.rows import Rows
from pfb_faceted.core.stokes import factors_for, label_of
from pfb_faceted.core.threads import strips
from pfb_faceted.io.files.staging import Outputs
from pfb_faceted.io.images.fits_header import ImageCoordinates
from pfb_faceted.io.images.fits_sky import ImageCube, read_sky
from pfb_faceted.io.images.fits_writer import CubeFile
from pfb_faceted.io.instrument.uvw_tracks import antenna_uvw, transit_time
from pfb_faceted.io.ms.antennas import read_antennas
from pfb_faceted.io.ms.ms_writer import ObservingSchedule, new_set
from pfb_faceted.jones.chain import Chain
from pfb_faceted.operators.measurement.predict import predict
from pfb_faceted.pipeline.result import Progress, Result, no_progress
from pfb_faceted.planning import machine
from pfb_faceted.planning.default_grid import PIXELS_PER_FRINGE, round_down
from pfb_faceted.settings import SimulateSettings
from pfb_faceted.settings.command_line import command_text
from pfb_faceted.sky.sky import Sky
from pfb_faceted.sky.stokes_sky import Layer, StokesSky

log = logging.getLogger(__name__)

_MS = ".ms"
_TRUTH = "-truth.fits"
SUFFIXES = (_MS, _TRUTH)
_DEFAULT_RANGE = (1e9, 2e9)  # Hz
_DEFAULT_CHANNELS = 8
# The header's cell size is kept if the longest baseline's fringe, in pixels, lies in this range.
_SUITABLE_SAMPLING = (2, 30)
_ROWS_AT_ONCE = 50_000


def simulate(settings: SimulateSettings, progress: Progress = no_progress) -> Result:
    """Write PREFIX.ms, and PREFIX-truth.fits with the sky in each of its channels."""
    skies = {stokes: _ascending(read_sky(settings.sky, stokes=stokes)) for stokes in settings.pol}
    sky = skies[settings.pol[0]]
    schedule = _schedule(settings, sky)
    spectrum = _Spectrum(settings, skies, schedule.frequency)
    rows = _rows(schedule)
    uvw = rows.uvw
    longest_baseline = np.hypot(uvw[:, 0], uvw[:, 1]).max()
    finest_fringe = LIGHT_SPEED / schedule.frequency[-1] / longest_baseline
    grid = ImageGrid(*spectrum.shape, _cell(settings, sky, finest_fringe))
    truths = {each: label_of(each, settings.pol) + _TRUTH for each in settings.pol}
    outputs = Outputs(settings.output_filename, [_MS, *truths.values()])
    outputs.check(overwrite=settings.overwrite)
    history = command_text("simulate", settings)
    with outputs.writing():
        widths = np.full(len(schedule.frequency), schedule.channel_width)
        bands = Bands.from_channels(schedule.frequency, widths, len(widths))
        coordinates = ImageCoordinates(
            grid, schedule.centre, "TOPOCENT", schedule.times[0], "simulated"
        )

        def layers() -> Iterator[Layer]:
            for done, (stokes, suffix) in enumerate(truths.items()):
                own = replace(coordinates, product=stokes, history=history)
                truth = CubeFile(outputs.staged(suffix), own, bands, "Jy/pixel")
                truth.create()
                for channel, plane in enumerate(spectrum.planes(stokes)):
                    truth.write(channel, plane)
                    yield Layer(
                        Sky({0: plane}), stokes, np.array([channel]), bands.centre[[channel]]
                    )
                    progress((done + (channel + 1) / len(bands)) / len(truths), "simulating")
                truth.finish()

        nthreads = settings.nthreads or machine.cores()
        signal = predict(StokesSky(settings.pol, layers(), grid), rows, Chain(), 1e-6, nthreads)
        sigma = _write_ms(outputs, schedule, uvw, signal, settings)
    facts = {"nx": grid.nx, "ny": grid.ny, "cell_size": float(f"{grid.cell / ARCSEC:.12g}")}
    log.info("Wrote %s and %s. To image the same grid:", *outputs.files[:2])
    log.info("  --nx %(nx)d --ny %(ny)d --cell-size %(cell_size).12g", facts)
    return Result(outputs.files, facts | {"nchan": len(bands), "rows": len(uvw), "noise": sigma})


def _ascending(sky: ImageCube) -> ImageCube:
    if sky.frequency is not None and sky.frequency[0] > sky.frequency[-1]:
        return replace(sky, planes=sky.planes[::-1], frequency=sky.frequency[::-1])
    return sky


class _Spectrum:
    """The sky in each channel: a cube's planes, or an image times a curved power law."""

    def __init__(
        self, settings: SimulateSettings, skies: dict[str, ImageCube], frequency: Float64Array
    ) -> None:
        sky = next(iter(skies.values()))
        if not any(each.planes.any() for each in skies.values()):
            raise InputError(f"{settings.sky} is blank, so it has no SNR; give a sky with flux.")
        self.sky = sky
        self._skies = skies
        self._squares = (LIGHT_SPEED / frequency) ** 2 - (LIGHT_SPEED / frequency[0]) ** 2
        self._measure = self._map(settings.rotation_measure, "--rotation-measure", 1e6)
        if self._measure.any() and ("QU" not in settings.pol or len(sky.planes) > 1):
            raise OptionError(
                "--rotation-measure turns Q and U of one image; give such a --sky and --pol."
            )
        self.log_ratios = np.log(frequency / frequency[0])
        self.index = self._map(settings.spectral_index, "--spectral-index")
        self.curvature = self._map(settings.curvature, "--curvature")
        ny, nx = (max(size + size % 2, 16) for size in sky.planes.shape[1:])
        self.shape = ny, nx

    def _map(self, source: str, flag: str, most: float = 100) -> Float32Array:
        """Return the number that `source` spells, or the (y, x) map in the FITS file it names."""
        try:
            values = np.array(float(source), np.float32)
        except ValueError:
            values = read_sky(source, is_flux=False).planes[0]
        if values.shape not in ((), self.sky.planes.shape[1:]) or not np.all(
            np.abs(values) <= most
        ):
            raise OptionError(
                f"{flag} {source} does not fit; give a number from -{most:g} to {most:g}, or a"
                " map of those with the sky's size."
            )
        return values

    def planes(self, stokes: str) -> Iterator[Float32Array]:
        """Yield each channel's (y, x) Jy/pixel plane, padded about its centre pixel to `shape`."""
        padding = []
        for new, old in zip(self.shape, self.sky.planes.shape[1:], strict=True):
            before = new // 2 - old // 2
            padding.append((before, new - old - before))
        for channel, log_ratio in enumerate(self.log_ratios):
            if len(self.sky.planes) > 1:
                plane = self._skies[stokes].planes[channel]
            else:
                exponent = self.index + self.curvature * log_ratio
                plane = self._turned(stokes, channel) * np.exp(exponent * log_ratio)
            yield np.pad(plane.astype(np.float32), padding)

    def _turned(self, stokes: str, channel: int) -> Float32Array:
        """Return a parameter's image, with the Faraday rotation from the first channel to one."""
        if stokes not in "QU" or not self._measure.any():
            return self._skies[stokes].planes[0]
        linear = self._skies["Q"].planes[0] + 1j * self._skies["U"].planes[0]
        linear *= np.exp(2j * self._measure * self._squares[channel])
        return linear.real if stokes == "Q" else linear.imag


def _channels(settings: SimulateSettings, sky: ImageCube) -> Float64Array:
    """Return the (channel,) frequencies, in Hz."""
    count = len(sky.planes) if len(sky.planes) > 1 else settings.nchan or _DEFAULT_CHANNELS
    if settings.nchan not in (None, count):
        raise OptionError(f"{settings.sky} has {count} planes, one a channel; leave out --nchan.")
    if sky.frequency is not None and not settings.freq_range:
        return sky.frequency
    low, high = settings.freq_range or _DEFAULT_RANGE
    if count > 1 and low == high:
        raise OptionError(f"{count} channels need a range of frequencies; widen --freq-range.")
    return np.linspace(low, high, count)


def _schedule(settings: SimulateSettings, sky: ImageCube) -> ObservingSchedule:
    """Return an observation that is centred on the transit of the field."""
    antennas = read_antennas(settings.array)
    longitude, latitude = antennas.site
    dec = latitude if settings.dec is None else np.radians(settings.dec)
    if abs(dec - latitude) >= np.pi / 2:
        raise OptionError(
            f"Declination {settings.dec:g} never rises at latitude {np.degrees(latitude):.0f};"
            " change --dec."
        )
    ra = np.pi if settings.ra is None else np.radians(settings.ra % 360)
    centre = PhaseCentre(ra, dec)
    frequency = _channels(settings, sky)
    rows = settings.ntime * len(antennas.names) * (len(antennas.names) - 1) // 2
    # Bytes for a row's uvw and the gridder's copies of it, and for a visibility in each channel.
    needed = rows * (150 + 8 * len(frequency) * len(settings.pol))
    if needed > machine.memory():
        raise OptionError(f"The simulation needs {needed / 1e9:.0f} GB; lower --ntime or --nchan.")
    interval = settings.hours * 3600 / settings.ntime
    offsets = (np.arange(settings.ntime) - (settings.ntime - 1) / 2) * interval
    width = frequency[1] - frequency[0] if len(frequency) > 1 else frequency[0] / 100
    times = transit_time(centre, longitude) + offsets
    feeds = "XY" if settings.feeds == "linear" else "RL"
    names = [first + second for first in feeds for second in feeds]
    correlations = tuple(names[::3] if settings.pol == "I" else names)
    return ObservingSchedule(antennas, centre, times, interval, frequency, width, correlations)


def _rows(schedule: ObservingSchedule) -> Rows:
    """Return all the rows, ordered by time and then baseline."""
    first, second = schedule.baselines
    positions = antenna_uvw(schedule.antennas.positions, schedule.centre, schedule.times)
    uvw = (positions[:, second] - positions[:, first]).reshape(-1, 3)
    if not uvw.any():
        raise InputError("All the antennas stand in one place; correct the table of --array.")
    zeros = np.broadcast_to(0, (2, len(uvw)))
    return Rows(
        time=np.repeat(schedule.times, len(first)),
        antennas=np.tile([first, second], len(schedule.times)),
        feeds=zeros,
        field=zeros[0],
        scan=zeros[0],
        uvw=uvw,
        channels=np.arange(len(schedule.frequency)),
        frequency=schedule.frequency,
        correlations=schedule.correlations,
    )


def _cell(settings: SimulateSettings, sky: ImageCube, finest_fringe: float) -> float:
    """Return the cell size in radians, given the longest baseline's fringe period in radians."""
    fewest, most = _SUITABLE_SAMPLING
    if settings.cell_size:
        if finest_fringe / (settings.cell_size * ARCSEC) < fewest:
            log.warning("The longest baselines resolve the sky's pixels; lower --cell-size.")
        return settings.cell_size * ARCSEC
    if sky.cell and fewest <= finest_fringe / sky.cell <= most:
        return sky.cell
    if sky.cell:
        log.info("The header's %.3g arcsec pixels do not suit this array.", sky.cell / ARCSEC)
    return round_down(finest_fringe / PIXELS_PER_FRINGE / ARCSEC) * ARCSEC


def _write_ms(
    outputs: Outputs,
    schedule: ObservingSchedule,
    uvw: Float64Array,
    signal: Column,
    settings: SimulateSettings,
) -> float:
    """Add noise and write the rows; return the rms of the complex noise in Stokes I, in Jy.

    Args:
        uvw: (row, 3) float64, in metres.
        signal: returns the noiseless (row, channel, correlation) Jy of a span of the rows.
    """
    nbaseline, nchan = len(schedule.baselines[0]), len(schedule.frequency)
    runs = strips(len(schedule.times), max(_ROWS_AT_ONCE // nbaseline // nchan, 1))
    spans = [slice(first * nbaseline, last * nbaseline) for first, last in runs]
    factors = np.zeros((len(schedule.correlations), len(settings.pol)), complex)
    for at, stokes in enumerate(settings.pol):
        for hand, factor in factors_for(schedule.correlations, stokes).items():
            factors[hand, at] = factor
    powers = sum(np.sum(np.abs(np.tensordot(signal(e), factors, 1)) ** 2, (0, 1)) for e in spans)
    sigma = float(np.sqrt(np.max(powers) / len(uvw) / nchan) * 10 ** (-settings.isnr / 20))
    generator = np.random.default_rng(settings.seed)
    with new_set(outputs.staged(_MS), schedule) as writer:
        for (first, last), rows in zip(runs, spans, strict=True):
            # The real and imaginary parts of both parallel hands each get an rms of sigma, so
            # their mean, Stokes I, has a complex rms of sigma.
            shape = len(uvw[rows]), nchan, 2 * len(factors)
            data = sigma * generator.standard_normal(shape).view(complex) + signal(rows)
            writer.append(schedule.times[first:last], uvw[rows], data.astype(np.complex64), sigma)
    return sigma
