"""Choosing the grid, bands, facets and sub-cubes from the data."""

import logging
import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pfb_faceted.errors import OptionError
from pfb_faceted.geometry import ARCSEC, LIGHT_SPEED, Bands, Double, ImageGrid, Index, interleave
from pfb_faceted.io.blocks import Blocking
from pfb_faceted.io.fits_header import Frame
from pfb_faceted.io.measurement_set import MeasurementSet
from pfb_faceted.io.observation import Observation, survey
from pfb_faceted.io.selection import Selection
from pfb_faceted.io.visibilities import band_counts
from pfb_faceted.parallel.roster import Ranks, Roster, assign
from pfb_faceted.team import Team
from pfb_faceted.workers.settings import Faceting, Reading, Roles, SaraSettings

log = logging.getLogger(__name__)

PIXELS_PER_FRINGE = 3
_BAND_WIDTH, _MOST_BANDS = 0.05, 16
_FACET_SIDE, _SMALLEST_FACET = 256, 8
_SUBCUBE_BANDS = 32
# Limits on the default size, so that a first look takes minutes.
_SMALLEST_SIDE, _LARGEST_SIDE, _MOST_VOXELS, _PIXELS_PER_SAMPLE = 128, 4096, 2**25, 16


@dataclass(frozen=True)
class Plan:
    """Everything about a run that is settled before the visibilities are read.

    Attributes:
        subcubes: the bands of each group that is solved together.
    """

    observation: Observation
    grid: ImageGrid
    bands: Bands
    facets: tuple[int, int]
    subcubes: list[list[int]]
    blocking: Blocking

    @property
    def frame(self) -> Frame:
        observation = self.observation
        frames = {part.window.frame for part in observation.parts}
        return Frame(
            self.grid,
            observation.centre,
            frames.pop() if len(frames) == 1 else None,
            observation.start,
            observation.field_name,
            observation.parts[0].ms.telescope,
        )

    @cached_property
    def counts(self) -> Index:
        """The unflagged samples in each band."""
        return band_counts(self.observation, self.bands)

    def rosters(self, settings: Reading, count: int) -> list[Roster]:
        """Share the work between `count` ranks."""
        ranks = Ranks(count)
        if isinstance(settings, Roles):
            ranks = Ranks.chosen(count, settings.facet_workers, settings.data_workers)
        return assign(self.subcubes, self.counts, self.grid.shape, ranks)

    def describe(self) -> dict[str, object]:
        return {
            "nx": self.grid.nx,
            "ny": self.grid.ny,
            "cell_size": float(f"{self.grid.cell / ARCSEC:.12g}"),
            "nband": len(self.bands),
            "facets": list(self.facets),
            "subcubes": len(self.subcubes),
            "samples": self.observation.samples,
        }


def selection_of(settings: Reading) -> Selection:
    span, edges = settings.freq_range, settings.band_edges
    if edges:
        if settings.nband not in (None, len(edges) - 1):
            raise OptionError(f"--band-edges gives {len(edges) - 1} bands; leave out --nband.")
        low, high = span or (0, np.inf)
        span = max(low, edges[0]), min(high, edges[-1])
    return Selection(
        settings.fields,
        settings.spws,
        settings.scans,
        span,
        settings.uv_range,
        settings.data_column,
        settings.phase_centre,
    )


def make_plan(settings: Reading, team: Team, sets: list[MeasurementSet] | None = None) -> Plan:
    """Survey the sets and fill in whatever the settings leave open."""
    sets = sets or list(map(MeasurementSet, settings.ms))
    observation = survey(sets, selection_of(settings), team)
    if settings.band_edges:
        bands = Bands.from_edges(*observation.channels(), np.array(settings.band_edges))
    else:
        bands = _bands(*observation.channels(), settings.nband)
    grid, blocking = _grid(settings, observation, bands), Blocking(observation)
    if isinstance(settings, SaraSettings):
        blocking = Blocking(observation, settings.blocks, settings.snapshot, settings.uv_tiles)
    if not isinstance(settings, Faceting):
        alone = len(bands) if isinstance(settings, SaraSettings) else 1
        return Plan(observation, grid, bands, (1, 1), interleave(len(bands), alone), blocking)
    subcubes = settings.subcubes or math.ceil(len(bands) / _SUBCUBE_BANDS)
    if subcubes > len(bands):
        raise OptionError(
            f"{subcubes} sub-cubes need more than the {len(bands)} bands; lower --subcubes."
        )
    facets, groups = _facets(settings, grid), interleave(len(bands), subcubes)
    return Plan(observation, grid, bands, facets, groups, blocking)


def _bands(frequency: Double, width: Double, count: int | None) -> Bands:
    if count and count > len(frequency):
        raise OptionError(
            f"{count} bands need more than the {len(frequency)} selected channels; lower --nband."
        )
    return Bands.from_channels(frequency, width, count or default_band_count(frequency, width))


def default_band_count(frequency: Double, width: Double) -> int:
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


def _grid(settings: Reading, observation: Observation, bands: Bands) -> ImageGrid:
    arcsec = settings.cell_size or round_down(1 / observation.longest / PIXELS_PER_FRINGE / ARCSEC)
    nx = settings.nx or settings.ny or _default_side(observation, arcsec * ARCSEC, bands)
    ny = settings.ny or nx
    grid = ImageGrid(ny + ny % 2, nx + nx % 2, arcsec * ARCSEC)
    if grid.shape != (ny, nx):
        log.warning("Sizes must be even: %d x %d becomes %d x %d.", nx, ny, grid.nx, grid.ny)
    return grid


def _default_side(observation: Observation, cell: float, bands: Bands) -> int:
    """Return the pixels across the primary beam's half-power width, within the limits."""
    dishes = [part.ms.dish_diameter for part in observation.parts if part.ms.dish_diameter]
    field = 1.2 * LIGHT_SPEED / bands.centre[0] / min(dishes) if dishes else np.inf
    # The corners of a wider square would be past the horizon.
    beam = min(field, np.sqrt(2)) / cell
    affordable = min(_MOST_VOXELS / len(bands), _PIXELS_PER_SAMPLE * observation.samples) ** 0.5
    wanted = min(max(min(beam, affordable, _LARGEST_SIDE), _SMALLEST_SIDE), np.sqrt(2) / cell)
    side = max(32 * round(wanted / 32), 32)
    if beam > side + 32:
        log.info(
            "The image covers %.2g %% of the primary beam's width; --nx widens it.",
            100 * side / beam,
        )
    return side


def _facets(settings: Faceting, grid: ImageGrid) -> tuple[int, int]:
    down, across = settings.facets or (max(round(n / _FACET_SIDE), 1) for n in grid.shape)
    if min(grid.ny // down, grid.nx // across) < _SMALLEST_FACET:
        raise OptionError(
            f"{down} x {across} facets of a {grid.ny} x {grid.nx} image would be under"
            f" {_SMALLEST_FACET} pixels wide; lower --facets."
        )
    return down, across
