"""`moments`: maps of a line's integrated flux, velocity and width."""

import logging
import re
import zlib
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np

from pfb_faceted.core.communicator import SerialCommunicator
from pfb_faceted.core.doppler import velocity_at
from pfb_faceted.core.errors import InputError, OptionError
from pfb_faceted.core.geometry import FWHM_PER_SIGMA, Bands, Float32Array, Float64Array
from pfb_faceted.core.threads import Threads
from pfb_faceted.io.files.staging import Outputs
from pfb_faceted.io.images.fits_header import add_beam
from pfb_faceted.io.images.fits_writer import CubeFile, write_plane
from pfb_faceted.io.images.run_files import run_files
from pfb_faceted.pipeline.common_cube import CommonCube
from pfb_faceted.pipeline.image_names import line_suffix
from pfb_faceted.pipeline.image_writer import describe_beam
from pfb_faceted.pipeline.lines.gaps import Gap, gaps_in
from pfb_faceted.pipeline.result import Progress, Result, no_progress
from pfb_faceted.pipeline.run_summary import SUMMARY, RunSummary
from pfb_faceted.planning import machine
from pfb_faceted.planning.line_runs import runs_of
from pfb_faceted.settings import MomentsSettings
from pfb_faceted.settings.command_line import command_text
from pfb_faceted.solvers.constants import MARGINAL, NOISY
from pfb_faceted.solvers.lines.detection import emission_in
from pfb_faceted.solvers.lines.scales import Mask

log = logging.getLogger(__name__)

MAPS = ("flux", "flux-error", "velocity", "width")
_CHANNEL_MAPS = 12
# Beams whose areas are within this share of one another are left as they are.
_ALIKE = 0.02
# A line is taken to be a continuum if one pixel has it in more than this share of the bands.
_EVERYWHERE = 0.9
# Warn if blank channels leave this share of the flux in doubt.
_NOTABLE_DOUBT = 0.05


def moments(settings: MomentsSettings, progress: Progress = no_progress) -> Result:
    """Write PREFIX-moments-NAME.fits for each of MAPS, the mask, channel maps and a summary."""
    run_summary = RunSummary(settings, SerialCommunicator())
    threads = Threads(settings.nthreads or machine.cores())
    has_line_cube = line_suffix("image") in run_files(settings.cube[0], "image")
    kind = "line-image" if has_line_cube else "image"
    history = command_text("moments", settings)
    line = _Line(CommonCube(settings.cube, kind, _ALIKE, history=history), settings)
    suffixes = [f"-moments-{name}.fits" for name in (*MAPS, "mask", "channels")]
    outputs = Outputs(settings.output_filename, [*suffixes, "-moments" + SUMMARY])
    outputs.check(overwrite=settings.overwrite)
    with outputs.writing():
        masks = CubeFile(outputs.staged("-moments-mask.fits"), line.coordinates, line.bands, "")
        masks.create()
        for band, mask in chain(line.add_bands(threads), line.fill_gaps()):
            progress(line.share_done, "finding the line")
            masks.write(band, mask.astype(np.float32))
            masks.write_ends()
        masks.finish()
        line.write_maps(outputs)
        facts = line.describe() | {"channel_maps": line.write_channel_maps(outputs)}
        if not facts["voxels"]:
            log.warning("No line is found, so the maps are blank; lower --threshold.")
        elif line.is_everywhere:
            log.warning(
                "Some pixels are bright in nearly all bands; if that is a continuum, give --cube a"
                " run of muffin, or a cube without it."
            )
        _tell_of_gaps(facts)
        flux = f"{facts['flux']:.4g} {facts['flux_unit']}"
        log.info("The line has %s km/s. Wrote %s-moments-*.", flux, outputs.prefix)
        return run_summary.close("moments", facts, outputs, nthreads=threads.count)


def _tell_of_gaps(facts: dict[str, Any]) -> None:
    if facts["blank_channels"]:
        log.info(
            "Blank channels: %d. The line is interpolated across %d, which hold %.3g %s km/s.",
            facts["blank_channels"],
            facts["interpolated_channels"],
            facts["interpolated_flux"],
            facts["flux_unit"],
        )
    if facts["flux_in_doubt"] > _NOTABLE_DOUBT * abs(facts["flux"]):
        log.warning(
            "The line runs into channels without data, which leaves its flux uncertain by about"
            " %.2g %s km/s; check the flags and the selection.",
            facts["flux_in_doubt"],
            facts["flux_unit"],
        )


class _Line:
    """The sums over the bands of a cube, within the mask."""

    def __init__(self, cube: CommonCube, settings: MomentsSettings) -> None:
        rest_frequency = settings.rest_frequency or cube.coordinates.rest_frequency
        if not rest_frequency:
            raise InputError(f"{settings.cube[0]} names no line; give --rest-frequency.")
        self._cube = cube
        self._settings = settings
        self._sign = -1 if settings.absorption else 1
        self.coordinates = replace(cube.coordinates, rest_frequency=rest_frequency)
        self.bands = bands = cube.bands
        convention = settings.velocity_convention
        self._velocity = velocity_at(bands.centre, rest_frequency, convention)
        edges = bands.centre + np.outer([-0.5, 0.5], _spacing(bands))
        self._widths = -np.diff(velocity_at(edges, rest_frequency, convention), axis=0)[0]
        low, high = settings.velocity_range or (-np.inf, np.inf)
        self._chosen = np.flatnonzero((self._velocity >= low) & (self._velocity <= high))
        if not len(self._chosen):
            raise OptionError(
                f"{settings.cube[0]} spans {self._velocity.min():.6g} to {self._velocity.max():.6g}"
                " km/s; give a --velocity-range within that."
            )
        self._middle = float(self._velocity[self._chosen[[0, -1]]].mean())
        shape = self.coordinates.grid.shape
        # Σ I Δv times the powers of the velocity, about `_middle`; and the first one's variance.
        self._sums = np.zeros((3, *shape))
        self._variance = np.zeros(shape)
        self._counts = np.zeros(shape, np.int32)
        self._noise = np.zeros(len(bands))
        self._spectrum = np.zeros(len(bands))
        # Each usable band's mask, compressed.
        self._masks: dict[int, bytes] = {}
        self._is_interpolated = np.zeros(len(bands), bool)
        self._interpolated_channels = 0
        self._missing_channels = 0
        # Sums over the pixels, in the cube's unit times km/s.
        self._interpolated_flux = 0.0
        self._doubt = 0.0
        self.share_done = 0.0
        cell = self.coordinates.grid.cell
        beam = cube.beam
        self._beam = (beam.major * beam.minor) ** 0.5 / FWHM_PER_SIGMA / cell if beam else 1.0

    def add_bands(self, threads: Threads) -> Iterator[tuple[int, Mask]]:
        """Find the line in overlapping runs of bands, add it, and yield each band's (y, x) mask."""
        grid = self.coordinates.grid
        for run in runs_of(len(self._chosen), grid.box.size):
            bands = self._chosen[run.solved].tolist()
            images = [self._cube.read(band) for band in bands]
            scaled = np.zeros((len(bands), *grid.shape), np.float32)
            for band, image, plane in zip(bands, images, scaled, strict=True):
                self._noise[band] = noise = self._cube.noise(band, image, self._sign)
                if noise:
                    plane[...] = np.nan_to_num(image, posinf=0, neginf=0) * (self._sign / noise)
            masks = emission_in(scaled, self._beam, self._settings.threshold, threads)
            # Smoothing spreads the mask into a band whose noise would swamp the maps.
            usual = np.median(self._noise[bands][self._noise[bands] > 0].tolist() or 0)
            for at in map(run.solved.index, run.kept):
                band = bands[at]
                mask = masks[at] & np.isfinite(images[at]) & (self._noise[band] > 0)
                if self._noise[band] > usual * NOISY:
                    mask &= self._sign * images[at] > MARGINAL * self._noise[band]
                if mask.any():
                    self._add(band, images[at], mask)
                if self._noise[band]:
                    self._masks[band] = zlib.compress(np.packbits(mask).tobytes(), 1)
                self.share_done += 1 / len(self._chosen)
                yield band, mask

    def _add(self, band: int, image: Float32Array, mask: Mask) -> None:
        primary = self._cube.primary(band)[mask].astype(float)
        values = image[mask] / primary
        self._integrate(self._velocity[band], self._widths[band], mask, values)
        self._variance[mask] += (self._noise[band] * self._widths[band] / primary) ** 2
        self._counts += mask
        self._spectrum[band] = values.sum()

    def _integrate(self, velocity: float, width: float, mask: Mask, values: Float64Array) -> None:
        self._sums[:, mask] += np.outer(width * (velocity - self._middle) ** np.arange(3), values)

    def _mask(self, band: int) -> Mask:
        bits = np.frombuffer(zlib.decompress(self._masks[band]), np.uint8)
        return np.unpackbits(bits, count=self._counts.size).reshape(self._counts.shape) > 0

    def fill_gaps(self) -> Iterator[tuple[int, Mask]]:
        """Add the line in the channels without data. Yield the (y, x) masks of their bands."""
        for gap in gaps_in(self._velocity, self._widths, np.flatnonzero(self._noise)):
            touches = self._mask(gap.nodes[0]) | self._mask(gap.nodes[1])
            if touches.any():
                mask = self._fill(gap, touches)
                yield from ((band, mask) for band in gap.bands[gap.bands >= 0].tolist())

    def _fill(self, gap: Gap, touches: Mask) -> Mask:
        """Interpolate a gap in some of the pixels whose mask `touches` it, and return those."""
        seen = np.zeros(np.count_nonzero(touches))
        seen_flux = np.zeros_like(seen)
        for band in gap.nearby:
            is_line = self._mask(band)[touches]
            seen += is_line
            seen_flux += np.where(is_line, self._widths[band] * self._sky(band, touches)[0], 0)
        values, noise = np.stack([self._sky(band, touches) for band in gap.nodes], axis=1)
        is_filled = (seen >= len(gap.bands)) & np.isfinite(values[:2]).all(axis=0)
        # The (channel, node) factors, and each pixel's choice of them.
        curve, chord = gap.shares(self._velocity[gap.nodes])
        is_curved = np.isfinite(values).all(axis=0)
        values = np.nan_to_num(values)
        mask = np.zeros_like(touches)
        mask[touches] = is_filled
        for channel, band in enumerate(gap.bands.tolist() if mask.any() else ()):
            filled = np.where(is_curved, curve[channel] @ values, chord[channel] @ values)
            self._integrate(gap.velocity[channel], gap.width[channel], mask, filled[is_filled])
            self._interpolated_channels += 1
            self._missing_channels += band < 0
            if band >= 0:
                self._spectrum[band] = filled[is_filled].sum()
                self._is_interpolated[band] = True
        # The (node, pixel) km/s that each value stands for: within the gap, and by itself.
        more = np.where(is_curved, (gap.width @ curve)[:, None], (gap.width @ chord)[:, None])
        more *= is_filled
        own = np.array([self._mask(band)[touches] * self._widths[band] for band in gap.nodes])
        flux = np.sum(more * values, axis=0)
        self._interpolated_flux += flux.sum()
        # In doubt are the curve's rise above the chord, and any flux beyond that which is seen.
        # Where the gap is left, it may hide half as much as is seen.
        doubt = np.where(is_filled, flux - gap.width @ chord @ values, seen_flux / 2)
        excess = self._sign * np.sum((flux - seen_flux)[is_filled])
        self._doubt += max(abs(doubt.sum()), excess)
        variance = np.nan_to_num(noise) ** 2 * ((own + more) ** 2 - own**2)
        self._variance[touches] += doubt**2 + variance.sum(axis=0)
        return mask

    def _sky(self, band: int, mask: Mask) -> Float64Array:
        """Return the (2, pixel) brightness in a mask and its noise, without the primary beam."""
        primary = self._cube.primary(band)[mask].astype(float)
        both = np.broadcast_arrays(self._cube.read(band)[mask], self._noise[band])
        return np.divide(both, np.where(primary > 0, primary, np.nan))

    @property
    def is_everywhere(self) -> bool:
        return bool(self._counts.max() > max(_EVERYWHERE * np.count_nonzero(self._noise), 4))

    def write_maps(self, outputs: Outputs) -> None:
        """Stage MAPS. A velocity and a width need a flux of MARGINAL times its error."""
        flux, first, second = np.where(self._counts > 0, self._sums, np.nan)
        error = np.where(self._counts > 0, np.sqrt(self._variance), np.nan)
        firm = np.where(self._sign * flux > MARGINAL * error, flux, np.nan)
        mean = first / firm
        mean[np.abs(mean) > np.ptp(self._velocity[self._chosen]) / 2 * (1 + 1e-9)] = np.nan
        variance = second / firm - mean**2
        # In a single band the variance is zero but for rounding.
        variance[np.abs(variance) < 1e-9 * self._widths.min() ** 2] = 0
        width = np.sqrt(np.where(variance >= 0, variance, np.nan))
        integral = re.sub(r"/(\w+)", r" \1-1", f"{self._cube.unit} km/s").strip()
        planes = flux, error, self._middle + mean, width
        centres = self.bands.centre[self._chosen]
        span = float(np.ptp(centres) + _spacing(self.bands).min())
        for name, plane in zip(MAPS, planes, strict=True):
            unit = integral if name.startswith("flux") else "km/s"
            header = self.coordinates.header(unit, float(centres.mean()), span)
            add_beam(header, self._cube.beam)
            write_plane(outputs.staged(f"-moments-{name}.fits"), plane.astype(np.float32), header)

    def write_channel_maps(self, outputs: Outputs) -> list[float]:
        """Stage the means of equal groups of bands across the line. Return their velocities."""
        sums = np.cumsum(np.abs(self._spectrum))
        first, last = self._chosen[[0, -1]].tolist()
        if sums[-1]:
            first, last = np.searchsorted(sums, np.array([0.005, 0.995]) * sums[-1]).tolist()
        size = -((first - last - 1) // _CHANNEL_MAPS)
        starts = np.arange(0, last + 1 - first, size)
        within = slice(first, first + size * len(starts))
        wide = Bands.from_starts(self.bands.centre[within], self.bands.width[within], starts)
        path = outputs.staged("-moments-channels.fits")
        file = CubeFile(path, self.coordinates, wide, self._cube.unit)
        file.create()
        groups = np.split(np.arange(len(self.bands))[within], starts[1:])
        for index, group in enumerate(groups):
            used = [band for band in group.tolist() if self._noise[band]] or group.tolist()
            total = sum(self._cube.read(band) / self._cube.primary(band) for band in used)
            file.write(index, np.divide(total, len(used), dtype=np.float32))
        file.finish(overall=self._cube.beam)
        return [float(self._velocity[group].mean()) for group in groups]

    def describe(self) -> dict[str, Any]:
        """Return the summary's entries. Fluxes are in Jy if the cube's unit and beam allow."""
        unit = self._cube.unit.lower()
        is_per_beam = unit == "jy/beam" and self._cube.beam
        area = 2 * np.pi * self._beam**2 if is_per_beam else 1
        spectrum = self._spectrum / area
        is_jansky = is_per_beam or unit == "jy/pixel"
        return {
            "rest_frequency": self.coordinates.rest_frequency,
            "beam": describe_beam(self._cube.beam) if self._cube.beam else None,
            "voxels": int(self._counts.sum()),
            "flux": float(self._sums[0].sum() / area),
            "blank_channels": int(np.sum(self._noise[self._chosen] == 0)) + self._missing_channels,
            "interpolated_channels": self._interpolated_channels,
            "interpolated_flux": float(self._interpolated_flux / area),
            "flux_in_doubt": float(self._doubt / area),
            "flux_unit": "Jy" if is_jansky else f"{self._cube.unit} pixels".strip(),
            "bands": [
                {
                    "frequency": float(self.bands.centre[band]),
                    "velocity": float(self._velocity[band]),
                    "noise": float(self._noise[band]) or None,
                    "flux": float(spectrum[band]),
                    "interpolated": bool(self._is_interpolated[band]),
                }
                for band in self._chosen
            ],
        }


def _spacing(bands: Bands) -> Float64Array:
    """Return each band's distance from its nearest neighbour, which a gap does not widen."""
    if len(bands) == 1:
        return bands.width
    steps = np.diff(bands.centre)
    return np.minimum(np.r_[steps[0], steps], np.r_[steps, steps[-1]])
