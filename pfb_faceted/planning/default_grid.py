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
_BAND_WIDTH, _MOST_BANDS = 0.05, 16
# Limits on the default size, so that a first look takes minutes.
_SMALLEST_SIDE, _LARGEST_SIDE, _MOST_VOXELS, _PIXELS_PER_SAMPLE = 128, 4096, 2**25, 16


def bands_for(settings: Reading, observation: Observation) -> Bands:
    (frequency, width), count = observation.channels(), settings.nband
    if settings.band_edges:
        return Bands.from_edges(frequency, width, np.array(settings.band_edges))
    if count and count > len(frequency):
        raise OptionError(
            f"{count} bands need more than the {len(frequency)} selected channels; lower --nband."
        )
    return Bands.from_channels(frequency, width, count or default_band_count(frequency, width))


def default_band_count(frequency: Float64Array, width: Float64Array) -> int:
    """Return a band for each 5 % in frequency or separate window, equal in size if possible."""
    runs = 1 + int(np.sum(np.diff(frequency) > 1.5 * np.maximum(width[1:], width[:-1])))
    by_width = math.ceil(np.log(frequency[-1] / frequency[0]) / _BAND_WIDTH)
    wanted = min(max(runs, by_width), _MOST_BANDS, len(frequency))
    even = (n for n in range(wanted, wanted * 3 // 2 + 1) if len(frequency) % n == 0)
    return next(even, wanted)


def round_down(value: float) -> float:
    """Return `value` cut to three significant digits, so that it can be typed again."""
    step = 10.0 ** (math.floor(math.log10(value)) - 2)
    return float(f"{math.floor(value / step) * step:.3g}")


def grid_for(
    settings: Reading, observation: Observation, bands: Bands, pointings: Pointings | None = None
) -> ImageGrid:
    arcsec = settings.cell_size or round_down(1 / observation.longest / PIXELS_PER_FRINGE / ARCSEC)
    nx = settings.nx or settings.ny or _default_side(observation, arcsec * ARCSEC, bands, pointings)
    ny = settings.ny or nx
    grid = ImageGrid(ny + ny % 2, nx + nx % 2, arcsec * ARCSEC)
    if grid.shape != (ny, nx):
        log.warning("Sizes must be even: %d x %d becomes %d x %d.", nx, ny, grid.nx, grid.ny)
    return grid


def _default_side(
    observation: Observation, cell: float, bands: Bands, pointings: Pointings | None
) -> int:
    """Return the pixels across the beam or the mosaic at half power, within the limits."""
    dishes = [part.ms.dish_diameter for part in observation.parts if part.ms.dish_diameter]
    field = 1.2 * LIGHT_SPEED / bands.centre[0] / min(dishes) if dishes else np.inf
    if pointings:
        field = 2 * (
            pointings.reach(0, bands.centre[0], 0.5) + np.abs(pointings.offsets()[:, :2]).max()
        )
    # The corners of a wider square would be past the horizon.
    beam = min(field, np.sqrt(2)) / cell
    affordable = (
        min(_MOST_VOXELS / len(bands), _PIXELS_PER_SAMPLE * observation.visibilities) ** 0.5
    )
    wanted = min(max(min(beam, affordable, _LARGEST_SIDE), _SMALLEST_SIDE), np.sqrt(2) / cell)
    side = max(32 * round(wanted / 32), 32)
    if beam > side + 32:
        log.info(
            "The image covers %.2g %% of the primary beam's width; --nx widens it.",
            100 * side / beam,
        )
    return side
