"""Settling what a run reads, and how it is cut into facets and sub-cubes."""

import math
from dataclasses import dataclass

import numpy as np

from pfb_faceted.core.communicator import Communicator
from pfb_faceted.core.errors import OptionError
from pfb_faceted.core.geometry import ARCSEC, Bands, ImageGrid, IndexArray, interleave
from pfb_faceted.io.images.fits_header import ImageCoordinates
from pfb_faceted.io.instrument.known_gains import known_gains
from pfb_faceted.io.instrument.pointings import Pointings
from pfb_faceted.io.ms.measurement_set import MeasurementSet
from pfb_faceted.io.ms.observation import survey
from pfb_faceted.io.ms.pfb_store import open_ms
from pfb_faceted.io.ms.selection import Selection
from pfb_faceted.io.reading.blocks import Blocking
from pfb_faceted.parallel.assignment import Ranks, assign
from pfb_faceted.planning.data_sources import (
    DataSource,
    DirtyCubeSource,
    MsSource,
    ReducedSource,
    names_a_store,
)
from pfb_faceted.planning.default_grid import bands_for, grid_for
from pfb_faceted.planning.memory_estimate import Job
from pfb_faceted.settings import (
    Directional,
    Faceting,
    MuffinSettings,
    Reading,
    Roles,
    SaraSettings,
)

_FACET_SIDE, _SMALLEST_FACET = 256, 8
_SUBCUBE_BANDS = 32


@dataclass(frozen=True)
class Plan:
    """Everything about a run that is settled before the visibilities are read.

    Attributes:
        subcubes: the bands of each group that is solved together.
    """

    data_source: DataSource
    facets: tuple[int, int]
    subcubes: list[list[int]]

    @property
    def coordinates(self) -> ImageCoordinates:
        return self.data_source.coordinates

    @property
    def grid(self) -> ImageGrid:
        return self.coordinates.grid

    @property
    def bands(self) -> Bands:
        return self.data_source.bands

    @property
    def counts(self) -> IndexArray:
        return self.data_source.counts

    def job(self, task: str, settings: Reading, count: int) -> Job:
        """Share the work between `count` ranks."""
        ranks = Ranks(count)
        if isinstance(settings, Roles):
            ranks = Ranks.chosen(count, settings.facet_workers, settings.data_workers)
        assignments = assign(self.subcubes, self.counts, self.grid.shape, ranks)
        return Job(task, assignments, self.counts, isinstance(self.data_source, ReducedSource))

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


def make_plan(
    settings: Reading, comm: Communicator, measurement_sets: list[MeasurementSet] | None = None
) -> Plan:
    """Survey the sets and fill in whatever the settings leave open."""
    data_source: DataSource
    if isinstance(settings, MuffinSettings) and settings.dirty:
        data_source = DirtyCubeSource(settings.dirty, settings.psf)
    else:
        data_source = (
            ReducedSource(settings)
            if names_a_store(settings)
            else _survey(settings, comm, measurement_sets)
        )
    bands = data_source.bands
    if not isinstance(settings, Faceting):
        alone = len(bands) if isinstance(settings, SaraSettings) else 1
        return Plan(data_source, (1, 1), interleave(len(bands), alone))
    subcubes = settings.subcubes or math.ceil(len(bands) / _SUBCUBE_BANDS)
    if subcubes > len(bands):
        raise OptionError(
            f"{subcubes} sub-cubes need more than the {len(bands)} bands; lower --subcubes."
        )
    return Plan(
        data_source,
        _facets(settings, data_source.coordinates.grid),
        interleave(len(bands), subcubes),
    )


def _survey(
    settings: Reading, comm: Communicator, measurement_sets: list[MeasurementSet] | None
) -> DataSource:
    observation = survey(
        measurement_sets or list(map(open_ms, settings.ms)), selection_of(settings), comm
    )
    bands, blocking = bands_for(settings, observation), Blocking(observation)
    if isinstance(settings, SaraSettings):
        blocking = Blocking(observation, settings.blocks, settings.snapshot, settings.uv_tiles)
    if not isinstance(settings, Directional):
        return MsSource(blocking, grid_for(settings, observation, bands), bands)
    pointings = None
    if settings.beam:
        pointings = Pointings(settings.beam, observation.parts, observation.centre)
        if not settings.fields:
            pointings.check_joined(bands.centre[0])
    data_source = MsSource(
        blocking, grid_for(settings, observation, bands, pointings), bands, pointings
    )
    if pointings and not pointings.seen(data_source.coordinates.grid, bands.centre[0]).any():
        raise OptionError("No beam reaches the image; check --beam and --phase-centre.")
    if settings.dde_table:
        given = settings.dde_table, settings.directions
        data_source.gain_lookup = known_gains(
            *given, observation.parts, data_source.coordinates, bands
        )
    return data_source


def _facets(settings: Faceting, grid: ImageGrid) -> tuple[int, int]:
    down, across = settings.facets or (max(round(n / _FACET_SIDE), 1) for n in grid.shape)
    if min(grid.ny // down, grid.nx // across) < _SMALLEST_FACET:
        raise OptionError(
            f"{down} x {across} facets of a {grid.ny} x {grid.nx} image would be under"
            f" {_SMALLEST_FACET} pixels wide; lower --facets."
        )
    return down, across
