"""Choosing the grid and the bands from the data."""

import logging
import math

import numpy as np

from pfb_faceted.core.errors import OptionError
from pfb_faceted.core.geometry import ARCSEC, LIGHT_SPEED, Bands, Float64Array, ImageGrid
from pfb_faceted.io.instrument.pointings import Pointings
from pfb_faceted.io.ms.observation import Observation
from pfb_faceted.settings import Reading

log = logging.getLogger(__name__)

PIXELS_PER_FRINGE = 3
_FRACTIONAL_BANDWIDTH = 0.05
_MOST_BANDS = 16
# Limits on the default size, so that a dense solve takes minutes.
_SMALLEST_SIDE = 128
_LARGEST_SIDE = 4096
_MOST_VOXELS = 2**25
_LARGEST_ALLOWED = 2**16
# The visibilities of a snapshot, or of VLBI, cannot fill a primary beam.
_PIXELS_PER_VISIBILITY = 16


def bands_for(settings: Reading, observation: Observation) -> Bands:
    """Return the bands that the options ask for, or else the default ones."""
    frequency, width = observation.channels()
    count = settings.nband
    if settings.band_edges:
        return Bands.from_edges(frequency, width, np.array(settings.band_edges))
    if settings.channels_per_band:
        starts = np.arange(0, len(frequency), settings.channels_per_band)
        return Bands.from_starts(frequency, width, starts)
    if count and count > len(frequency):
        raise OptionError(
            f"{count} bands need more than the {len(frequency)} selected channels; lower --nband."
        )
    return Bands.from_channels(frequency, width, count or default_band_count(frequency, width))


def default_band_count(frequency: Float64Array, width: Float64Array) -> int:
    """Return the default number of bands: one for each 5 % in frequency, or each run of channels.

    The number is raised by up to half if that gives every band as many channels.

    Args:
        frequency: (channel,) ascending centres in Hz.
        width: (channel,) widths in Hz.
    """
    is_gap = np.diff(frequency) > 1.5 * np.maximum(width[1:], width[:-1])
    by_gaps = 1 + int(np.sum(is_gap))
    by_width = math.ceil(np.log(frequency[-1] / frequency[0]) / _FRACTIONAL_BANDWIDTH)
    wanted = min(max(by_gaps, by_width), _MOST_BANDS, len(frequency))
    divisors = (n for n in range(wanted, wanted * 3 // 2 + 1) if len(frequency) % n == 0)
    return next(divisors, wanted)


def round_down(value: float) -> float:
    """Return `value` cut to three significant digits, so that it can be typed again."""
    step = 10.0 ** (math.floor(math.log10(value)) - 2)
    return float(f"{math.floor(value / step) * step:.3g}")


def grid_for(
    settings: Reading,
    observation: Observation,
    bands: Bands,
    pointings: Pointings | None = None,
    fitting: float = 0,
) -> ImageGrid:
    """Return the grid that the settings ask for, with defaults from the data and even sides.

    Args:
        fitting: the pixels that the memory allows, if empty sky is cheap for this run.
    """
    arcsec = settings.cell_size or round_down(1 / observation.longest / PIXELS_PER_FRINGE / ARCSEC)
    nx = (
        settings.nx
        or settings.ny
        or _default_side(observation, arcsec * ARCSEC, bands, pointings, fitting)
    )
    ny = settings.ny or nx
    grid = ImageGrid(ny + ny % 2, nx + nx % 2, arcsec * ARCSEC)
    if grid.shape != (ny, nx):
        log.warning("Sizes must be even: %d x %d becomes %d x %d.", nx, ny, grid.nx, grid.ny)
    return grid


def _default_side(
    observation: Observation, cell: float, bands: Bands, pointings: Pointings | None, fitting: float
) -> int:
    """Return how many pixels of `cell` radians span the primary beam or the mosaic, within limits.

    The width is taken at half power in the lowest band, and rounded to a multiple of 32.
    """
    dishes = [part.ms.dish_diameter for part in observation.parts if part.ms.dish_diameter]
    field = 1.2 * LIGHT_SPEED / bands.centre[0] / min(dishes) if dishes else np.inf
    if pointings:
        beam_radius = pointings.reach(0, bands.centre[0], 0.5)
        farthest_pointing = np.abs(pointings.offsets()[:, :2]).max()
        field = 2 * (beam_radius + farthest_pointing)
    # The corners of a wider square would be past the horizon.
    widest_field = np.sqrt(2)
    beam_side = min(field, widest_field) / cell
    most_pixels = max(min(_MOST_VOXELS / len(bands), _LARGEST_SIDE**2), fitting)
    most_pixels = min(most_pixels, _PIXELS_PER_VISIBILITY * observation.visibilities)
    wanted = min(beam_side, most_pixels**0.5, _LARGEST_ALLOWED)
    wanted = max(wanted, _SMALLEST_SIDE)
    wanted = min(wanted, widest_field / cell)
    side = max(32 * round(wanted / 32), 32)
    if beam_side > side + 32:
        log.info(
            "The image covers %.2g %% of the primary beam's width; --nx widens it.",
            100 * side / beam_side,
        )
    return side
