"""Choosing the spectral frame, and whether the channels are resampled onto one axis."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from typing import TypeVar

import numpy as np

from pfb_faceted.core.channels import TOLERATED_SHIFT, ChannelAxis
from pfb_faceted.core.doppler import GREATEST_DRIFT, MOVING_FRAMES, REST_FRAMES
from pfb_faceted.core.geometry import LIGHT_SPEED, Bands, Float64Array
from pfb_faceted.io.ms.measurement_set import MeasurementSet
from pfb_faceted.io.ms.observation import Observation
from pfb_faceted.io.ms.selection import SelectedWindow
from pfb_faceted.io.ms.spectral_frames import FrameConversion, obstacle_to_conversion
from pfb_faceted.planning.data_sources import names_a_store
from pfb_faceted.planning.default_grid import bands_for
from pfb_faceted.settings import Reading

log = logging.getLogger(__name__)

# A band of fewer channels than this is noticeably off centre if their grids are offset.
_FEW_CHANNELS = 4
# Channels wider than this share of their frequency, 300 km/s, are a continuum's. Interpolating
# between them would smear the image.
_WIDEST_LINE_CHANNEL = 1e-3

Chosen = TypeVar("Chosen", bound=Reading)


def for_lines(settings: Chosen) -> Chosen:
    """Return the settings with a band for each channel, unless they or their data set the bands."""
    is_set = settings.nband or settings.band_edges or settings.channels_per_band
    if is_set or not settings.ms or names_a_store(settings):
        return settings
    return replace(settings, channels_per_band=1)


def asked_frame(settings: Reading, measurement_sets: Sequence[MeasurementSet]) -> str | None:
    """Return the FITS name of the frame that the options ask for, if they ask for one."""
    if settings.spectral_frame != "auto" or not settings.velocity_range:
        return REST_FRAMES.get(settings.spectral_frame)
    frames = {
        ms.window(description).frame
        for ms in measurement_sets
        for description in {group.description for group in ms.groups}
    }
    return "BARYCENT" if frames == {"BARYCENT"} else "LSRK"


def needed_frame(settings: Reading, observation: Observation) -> str | None:
    """Return LSRK if the frame is left to the data, and a line would drift within its band."""
    parts = observation.parts
    frames = {part.window.frame for part in parts}
    is_steady = len(frames) == 1 and not frames & set(MOVING_FRAMES)
    if settings.spectral_frame != "auto" or observation.selection.frame or is_steady:
        return None
    tolerated = _tolerated_drift(_first_bands(settings, observation))
    if tolerated > GREATEST_DRIFT or any(
        obstacle_to_conversion(part.ms, part.groups, part.window) for part in parts
    ):
        return None
    conversions = [FrameConversion(part.ms, part.groups, part.window, "LSRK") for part in parts]
    drift = max(each.greatest for each in conversions) - min(each.least for each in conversions)
    if drift <= tolerated:
        return None
    log.info(
        "A line drifts by %.3g km/s over these data, which is more than a tenth of a band;"
        " --spectral-frame none would leave it so.",
        drift * LIGHT_SPEED / 1e3,
    )
    return "LSRK"


def with_bands(settings: Reading, observation: Observation) -> tuple[Observation, Bands]:
    """Return the observation, with a common axis if it needs one, and its bands."""
    _tell_of_conversion(observation.parts)
    if settings.spectral_frame != "none" and _needs_resampling(settings, observation):
        edges = _band_edges(settings, observation)
        axis = _axis_within(edges, observation.parts)
        log.info(
            "Resampling the spectra onto %d channel%s of %.6g kHz.",
            len(axis.centre),
            "s" * (len(axis.centre) > 1),
            np.median(axis.width) / 1e3,
        )
        low, high = edges.T
        return replace(observation, axis=axis), Bands((low + high) / 2, high - low, low)
    if not observation.selection.frame:
        return observation, bands_for(settings, observation)
    observation = observation.within_line_range()
    bands = bands_for(settings, observation)
    if settings.band_edges:
        return observation, bands
    # `predict` may convert by a slightly different factor, so a band begins between two channels.
    frequency, width = observation.channels()
    between = frequency - np.minimum(np.diff(frequency, prepend=0), width) / 2
    return observation, replace(
        bands, lowest_channel=between[frequency.searchsorted(bands.lowest_channel)]
    )


def _tell_of_conversion(parts: Sequence[SelectedWindow]) -> None:
    converted = {(part.ms, part.window.frame, part.frame) for part in parts if part.conversion}
    for ms, old, new in sorted(converted, key=lambda each: (each[0].name, each[1])):
        log.info("Converting the frequencies of %s from %s to %s.", ms.name, old, new)
        if old == "TOPOCENT" and not ms.site.any():
            log.warning(
                "%s gives no antenna positions, so its velocities lack the Earth's rotation, up to"
                " 0.47 km/s; fill in the ANTENNA table.",
                ms.name,
            )


def _first_bands(settings: Reading, observation: Observation) -> Bands:
    """Return the bands of the channels as they are. Resampling may allow more of them."""
    count = settings.nband and min(settings.nband, len(observation.channels()[0]))
    return bands_for(replace(settings, nband=count), observation.within_line_range())


def _tolerated_drift(bands: Bands) -> float:
    return TOLERATED_SHIFT * float(np.median(bands.width / bands.centre))


def _needs_resampling(settings: Reading, observation: Observation) -> bool:
    parts = [each.part for each in observation.coverage if each.counts.any()]
    spacing = np.concatenate([part.window.spacing[part.chosen] for part in parts])
    frequency = np.concatenate([part.frequency * part.frame_factor for part in parts])
    if np.max(spacing / frequency) > _WIDEST_LINE_CHANNEL:
        return False
    bands = _first_bands(settings, observation)
    if max(np.ptp(part.frame_factors) for part in parts) > _tolerated_drift(bands):
        return True
    order = np.argsort(frequency)
    steps = np.diff(frequency[order]) / np.minimum(spacing[order][1:], spacing[order][:-1])
    # `Observation.channels` takes two channels for one within a hundredth of their width.
    is_offset = len(parts) > 1 and bool(np.any((steps > 0.01) & (steps < 1 - TOLERATED_SHIFT)))
    is_narrow = np.median(bands.width) < _FEW_CHANNELS * spacing.max()
    return is_offset and bool(is_narrow or settings.channels_per_band)


def _covered_ranges(parts: Sequence[SelectedWindow]) -> Float64Array:
    """Return the (range, 3) first and last frequency and widest channel of each unbroken range."""
    own = []
    for part in parts:
        least, greatest = part.frame_factors
        spacing = float(part.window.spacing[part.chosen].max()) * part.frame_factor
        low = max(part.frequency.min() * least, part.line_range[0]) - spacing / 2
        high = min(part.frequency.max() * greatest, part.line_range[1]) + spacing / 2
        own.append([low, high, spacing])
    ranges: list[list[float]] = []
    for low, high, spacing in sorted(own):
        if ranges and low < ranges[-1][1] + spacing:
            ranges[-1][1:] = max(high, ranges[-1][1]), max(spacing, ranges[-1][2])
        else:
            ranges.append([low, high, spacing])
    return np.array(ranges)


def _band_edges(settings: Reading, observation: Observation) -> Float64Array:
    """Return the (band, 2) limits of bands that are evenly spaced within each unbroken range."""
    if settings.band_edges:
        return np.array(list(pairwise(settings.band_edges)))
    low, high, spacing = _covered_ranges(observation.parts).T
    spans = high - low
    widths = spacing * (settings.channels_per_band or 1)
    counts = np.maximum(np.rint(spans / widths), 1).astype(int)
    wanted = settings.nband or len(_first_bands(settings, observation))
    if not settings.channels_per_band and wanted != counts.sum():
        channels = counts
        counts = np.ones(len(spans), int)
        for _ in range(wanted - len(spans)):
            counts[np.argmax(channels / counts)] += 1
        widths = spans / counts
    edges: list[tuple[float, float]] = []
    for middle, width, count in zip((low + high) / 2, widths, counts, strict=True):
        edges += pairwise(middle + width * (np.arange(count + 1) - count / 2))
    return np.array(edges)


def _axis_within(edges: Float64Array, parts: Sequence[SelectedWindow]) -> ChannelAxis:
    """Cut bands with (band, 2) limits into channels about as wide as the data's widest there."""
    starts, _, spacings = _covered_ranges(parts).T
    low, high = edges.T
    spacing = spacings[np.maximum(starts.searchsorted(high) - 1, 0)]
    counts = np.maximum(np.rint((high - low) / spacing), 1).astype(int)
    widths = np.repeat((high - low) / counts, counts)
    places = np.concatenate([np.arange(count) for count in counts])
    return ChannelAxis(np.repeat(low, counts) + (places + 0.5) * widths, widths)
