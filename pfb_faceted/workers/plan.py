"""Settling what a run reads, and how it is cut into facets and sub-cubes."""

import math
from dataclasses import dataclass

import numpy as np

from pfb_faceted.errors import OptionError
from pfb_faceted.geometry import ARCSEC, Bands, ImageGrid, Index, interleave
from pfb_faceted.io.blocks import Blocking
from pfb_faceted.io.fits_header import Frame
from pfb_faceted.io.known_gains import known_gains
from pfb_faceted.io.measurement_set import MeasurementSet
from pfb_faceted.io.observation import survey
from pfb_faceted.io.pfb_store import open_set
from pfb_faceted.io.pointings import Pointings
from pfb_faceted.io.selection import Selection
from pfb_faceted.parallel.roster import Ranks, assign
from pfb_faceted.team import Team
from pfb_faceted.workers.defaults import bands_for, grid_for
from pfb_faceted.workers.memory import Job
from pfb_faceted.workers.settings import (
    Directional,
    Faceting,
    MuffinSettings,
    Reading,
    Roles,
    SaraSettings,
)
from pfb_faceted.workers.supply import ImageSupply, SetSupply, StoreSupply, Supply, names_a_store

_FACET_SIDE, _SMALLEST_FACET = 256, 8
_SUBCUBE_BANDS = 32


@dataclass(frozen=True)
class Plan:
    """Everything about a run that is settled before the visibilities are read.

    Attributes:
        subcubes: the bands of each group that is solved together.
    """

    supply: Supply
    facets: tuple[int, int]
    subcubes: list[list[int]]

    @property
    def frame(self) -> Frame:
        return self.supply.frame

    @property
    def grid(self) -> ImageGrid:
        return self.frame.grid

    @property
    def bands(self) -> Bands:
        return self.supply.bands

    @property
    def counts(self) -> Index:
        return self.supply.counts

    def job(self, task: str, settings: Reading, count: int) -> Job:
        """Share the work between `count` ranks."""
        ranks = Ranks(count)
        if isinstance(settings, Roles):
            ranks = Ranks.chosen(count, settings.facet_workers, settings.data_workers)
        rosters = assign(self.subcubes, self.counts, self.grid.shape, ranks)
        return Job(task, rosters, self.counts, isinstance(self.supply, StoreSupply))

    def describe(self) -> dict[str, object]:
        return {
            "nx": self.grid.nx,
            "ny": self.grid.ny,
            "cell_size": float(f"{self.grid.cell / ARCSEC:.12g}"),
            "nband": len(self.bands),
            "facets": list(self.facets),
            "subcubes": len(self.subcubes),
            "samples": int(self.counts.sum()),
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
        settings.gain_table,
        isinstance(settings, Directional) and bool(settings.beam),
    )


def make_plan(settings: Reading, team: Team, sets: list[MeasurementSet] | None = None) -> Plan:
    """Survey the sets and fill in whatever the settings leave open."""
    supply: Supply
    if isinstance(settings, MuffinSettings) and settings.dirty:
        supply = ImageSupply(settings.dirty, settings.psf)
    else:
        supply = StoreSupply(settings) if names_a_store(settings) else _survey(settings, team, sets)
    bands = supply.bands
    if not isinstance(settings, Faceting):
        alone = len(bands) if isinstance(settings, SaraSettings) else 1
        return Plan(supply, (1, 1), interleave(len(bands), alone))
    subcubes = settings.subcubes or math.ceil(len(bands) / _SUBCUBE_BANDS)
    if subcubes > len(bands):
        raise OptionError(
            f"{subcubes} sub-cubes need more than the {len(bands)} bands; lower --subcubes."
        )
    return Plan(supply, _facets(settings, supply.frame.grid), interleave(len(bands), subcubes))


def _survey(settings: Reading, team: Team, sets: list[MeasurementSet] | None) -> Supply:
    observation = survey(sets or list(map(open_set, settings.ms)), selection_of(settings), team)
    bands, blocking = bands_for(settings, observation), Blocking(observation)
    if isinstance(settings, SaraSettings):
        blocking = Blocking(observation, settings.blocks, settings.snapshot, settings.uv_tiles)
    if not isinstance(settings, Directional):
        return SetSupply(blocking, grid_for(settings, observation, bands), bands)
    pointings = None
    if settings.beam:
        pointings = Pointings(settings.beam, observation.parts, observation.centre)
        if not settings.fields:
            pointings.check_joined(bands.centre[0])
    supply = SetSupply(
        blocking, grid_for(settings, observation, bands, pointings), bands, pointings
    )
    if pointings and not pointings.seen(supply.frame.grid, bands.centre[0]).any():
        raise OptionError("No beam reaches the image; check --beam and --phase-centre.")
    if settings.dde_table:
        given = settings.dde_table, settings.directions
        supply.linker = known_gains(*given, observation.parts, supply.frame, bands)
    return supply


def _facets(settings: Faceting, grid: ImageGrid) -> tuple[int, int]:
    down, across = settings.facets or (max(round(n / _FACET_SIDE), 1) for n in grid.shape)
    if min(grid.ny // down, grid.nx // across) < _SMALLEST_FACET:
        raise OptionError(
            f"{down} x {across} facets of a {grid.ny} x {grid.nx} image would be under"
            f" {_SMALLEST_FACET} pixels wide; lower --facets."
        )
    return down, across
