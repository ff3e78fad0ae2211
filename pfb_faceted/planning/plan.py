"""Settling what a run reads, and how it is cut into facets and sub-cubes."""

import logging
import math
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace

import numpy as np

from pfb_faceted.core.communicator import Communicator
from pfb_faceted.core.errors import OptionError
from pfb_faceted.core.geometry import ARCSEC, LIGHT_SPEED, Bands, ImageGrid, IndexArray, interleave
from pfb_faceted.io.images.fits_header import ImageCoordinates
from pfb_faceted.io.instrument.chains import read_dde_table
from pfb_faceted.io.instrument.pointings import Pointings
from pfb_faceted.io.ms.measurement_set import MeasurementSet
from pfb_faceted.io.ms.observation import Observation, survey
from pfb_faceted.io.ms.pfb_store import open_ms
from pfb_faceted.io.ms.row_selection import RowSelection
from pfb_faceted.io.ms.selection import Selection, in_frame
from pfb_faceted.io.reading.blocks import Blocking
from pfb_faceted.parallel.assignment import Ranks, SubcubeAssignment, assign
from pfb_faceted.planning.data_sources import (
    DataSource,
    DirtyCubeSource,
    MsSource,
    ReducedSource,
    names_a_store,
)
from pfb_faceted.planning.default_grid import grid_for
from pfb_faceted.planning.line_runs import runs_of
from pfb_faceted.planning.memory_estimate import Job, most_pixels
from pfb_faceted.planning.spectral_axis import asked_frame, for_lines, needed_frame, with_bands
from pfb_faceted.planning.time_estimate import TimeEstimate
from pfb_faceted.planning.wide_channels import without_wide_channels
from pfb_faceted.settings import (
    CalibrateSettings,
    Directional,
    DirtySettings,
    Faceting,
    MuffinSettings,
    Reading,
    ReduceSettings,
    Roles,
    SaraSettings,
)
from pfb_faceted.settings.common import Gained
from pfb_faceted.settings.wsclean_flags import weighting_side
from pfb_faceted.solvers.constants import EXACT_GRADIENT_BELOW, OUTSIDE_REACH
from pfb_faceted.solvers.problem import is_large

# The default and the least side of a facet in pixels, and the default bands of a sub-cube.
_FACET_SIDE = 256
_SMALLEST_FACET = 8
_SUBCUBE_BANDS = 32

# The data of all times, while one interval of them is planned.
_WHOLE: ContextVar[MsSource | None] = ContextVar("whole", default=None)


@dataclass(frozen=True)
class Plan:
    """Everything about a run that is settled before the visibilities are read.

    Attributes:
        facets: the number of facets along y and along x.
        subcubes: the band indices of each sub-cube. A sub-cube's bands are solved together.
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
        """The (band,) numbers of visibilities."""
        return self.data_source.counts

    def job(self, task: str, settings: Reading, count: int) -> Job:
        """Share the work between `count` ranks."""
        is_reduced = isinstance(self.data_source, ReducedSource)
        rows = self.data_source.rows
        if task == "lines":
            runs = self._fullest_runs(count)
            return Job(task, runs, self.counts, is_reduced, is_sparse=True, rows=rows)
        ranks = Ranks(count)
        if isinstance(settings, Roles):
            ranks = Ranks.chosen(count, settings.facet_workers, settings.data_workers)
        assignments = assign(self.subcubes, self.counts, self.grid.shape, ranks)
        is_sparse = task == "fast" and self.is_sparse(settings)
        return Job(task, assignments, self.counts, is_reduced, is_sparse, settings.pol, rows)

    def _fullest_runs(self, count: int) -> list[SubcubeAssignment]:
        """Give each of `count` ranks the largest run of a line cube. It holds one at a time."""
        runs = [list(each.solved) for each in runs_of(len(self.bands), self.grid.box.size)]
        bands = max(runs, key=lambda own: (len(own), self.counts[own].sum()))
        return [
            SubcubeAssignment(rank, bands, [rank], [self.grid.box], [range(1)] * len(bands))
            for rank in range(count)
        ]

    def in_stokes(self, stokes: str) -> "Plan":
        """Return the plan of another parameter, on the same grid and bands."""
        source = self.data_source
        if not isinstance(source, MsSource) or source.observation.parts[0].stokes == stokes:
            return self
        return replace(self, data_source=source.in_stokes(stokes))

    def of_lines(self, settings: Reading) -> "Plan":
        """Return the plan that `muffin` would follow, as far as this one's survey tells."""
        source = self.data_source
        own = for_lines(settings)
        if own is settings or not isinstance(source, MsSource):
            return self
        # What there is to say of these data has been said.
        before = logging.root.manager.disable
        logging.disable(logging.WARNING)
        try:
            observation = without_wide_channels(own, replace(source.observation, axis=None))
            observation, bands = with_bands(own, observation)
            grid = grid_for(own, observation, bands, source.pointings)
        finally:
            logging.disable(before)
        source = MsSource(Blocking(observation), grid, bands, source.pointings)
        return Plan(source, (1, 1), interleave(len(bands), 1))

    def outside_reach(self) -> float:
        """Return the direction cosine at which the widest primary beam's first sidelobe ends."""
        if not isinstance(self.data_source, MsSource):
            return 0.0
        dishes = [part.ms.dish_diameter for part in self.data_source.observation.parts]
        smallest = min(filter(None, dishes), default=None)
        return OUTSIDE_REACH * LIGHT_SPEED / self.bands.centre[0] / smallest if smallest else 1.0

    @property
    def is_mosaic(self) -> bool:
        """Whether the data are seen through several primary beams."""
        source = self.data_source
        return isinstance(source, MsSource) and len(source.pointings or ()) > 1

    def is_sparse(self, settings: Reading) -> bool:
        """Tell whether the default solver will keep the diffuse cube on patches."""
        source = self.data_source
        is_plain = isinstance(source, MsSource) and _suits_patches(settings)
        return is_plain and is_large(self.grid.shape)

    def time_estimate(self) -> TimeEstimate:
        """Return the CPU times of the commands on these visibilities."""
        facts = self.data_source.describe()
        baseline = facts["longest_baseline"]
        longest = [baseline, baseline, facts["w_phase"] / self.grid.w_phase(1)]
        shares = self.bands.centre / self.bands.centre[-1]
        return TimeEstimate(self.grid, self.counts, np.outer(shares, longest))

    def describe(self) -> dict[str, object]:
        """Return the plan as the summary stores it, with `cell_size` in arcseconds."""
        return {
            "nx": self.grid.nx,
            "ny": self.grid.ny,
            "cell_size": float(f"{self.grid.cell / ARCSEC:.12g}"),
            "nband": len(self.bands),
            "facets": list(self.facets),
            "subcubes": len(self.subcubes),
            "samples": int(self.counts.sum()),
        }


def selection_of(settings: Reading, frame: str | None = None) -> Selection:
    """Return the data that the settings select; `--band-edges` narrows the frequency range.

    Args:
        frame: the spectral frame to convert to, in which the bands' edges then are.
    """
    span = settings.freq_range
    frame_range = None
    edges = settings.band_edges
    if edges:
        if settings.nband not in (None, len(edges) - 1):
            raise OptionError(f"--band-edges gives {len(edges) - 1} bands; leave out --nband.")
        low, high = span or (0, np.inf)
        if frame:
            frame_range = edges[0], edges[-1]
        else:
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
        frame=frame,
        frame_range=frame_range,
        velocity_range=settings.velocity_range,
        convention=settings.velocity_convention,
        rest_frequency=settings.rest_frequency,
        # The other parameters are solved with the help of I, whether or not that is wanted.
        pol="I" + settings.pol.lstrip("I") if isinstance(settings, SaraSettings) else settings.pol,
        is_in_feed_frame=settings.parallactic,
        rows=RowSelection(settings.timerange, settings.timesteps, settings.antennas),
        weighting_grid=_weighting_grid(settings),
        correlation=settings.correlation,
    )


def _weighting_grid(settings: Reading) -> ImageGrid | None:
    if not (isinstance(settings, DirtySettings) and settings.like_wsclean):
        return None
    sides = settings.nx or settings.ny or 0, settings.ny or settings.nx or 0
    nx, ny = settings.weighting_grid or map(weighting_side, sides)
    return ImageGrid(ny + ny % 2, nx + nx % 2, (settings.cell_size or 0) * ARCSEC)


def make_plan(
    settings: Reading, comm: Communicator, measurement_sets: list[MeasurementSet] | None = None
) -> Plan:
    """Survey the data and fill in whatever the settings leave open.

    Args:
        settings: a subcommand's settings; their class decides whether facets are used.
        comm: the ranks that share the survey, which must all call this.
        measurement_sets: those of `settings.ms`, if they are already open.
    """
    data_source: DataSource
    if isinstance(settings, MuffinSettings) and settings.dirty:
        data_source = DirtyCubeSource(settings.dirty, settings.psf, settings.rest_frequency)
    elif names_a_store(settings):
        data_source = ReducedSource(settings)
    else:
        data_source = _survey(settings, comm, measurement_sets)
    bands = data_source.bands
    if not isinstance(settings, Faceting):
        # SARA solves each band alone.
        subcubes = len(bands) if isinstance(settings, SaraSettings) else 1
        return Plan(data_source, (1, 1), interleave(len(bands), subcubes))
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


@contextmanager
def in_bands_of(whole: MsSource) -> Iterator[None]:
    """Give the plans that are made in this block the spectral frame and the bands of `whole`.

    By itself, an interval of time would see less drift, or only some of the Measurement Sets.
    """
    token = _WHOLE.set(whole)
    try:
        yield
    finally:
        _WHOLE.reset(token)


def _survey(
    settings: Reading, comm: Communicator, measurement_sets: list[MeasurementSet] | None
) -> DataSource:
    measurement_sets = measurement_sets or [open_ms(path) for path in settings.ms]
    if whole := _WHOLE.get():
        observation, bands = _observe_part(settings, comm, measurement_sets, whole), whole.bands
    else:
        observation, bands = with_bands(settings, _observe(settings, comm, measurement_sets))
        if observation.selection.weighting_grid and not observation.axis:
            bands = bands.centred(*observation.channels())
    blocking = Blocking(observation)
    if isinstance(settings, SaraSettings):
        blocking = Blocking(observation, settings.blocks, settings.snapshot, settings.uv_tiles)
    if isinstance(settings, MuffinSettings) and not settings.is_whole:
        blocking = Blocking(observation, "scan")
    if not isinstance(settings, Directional):
        grid = grid_for(settings, observation, bands)
        return _with_gains(settings, MsSource(blocking, grid, bands))
    pointings = None
    if settings.beam:
        pointings = Pointings(settings.beam, observation.parts, observation.centre)
        pointings.tell()
        if not settings.fields:
            pointings.check_joined(bands.centre[0])
    # Every rank must choose the same grid, whatever its machine.
    is_cheap = _suits_patches(settings) and not (pointings and len(pointings) > 1)
    fitting = comm.gather(most_pixels(len(bands))).min() * is_cheap
    grid = grid_for(settings, observation, bands, pointings, fitting)
    if pointings and not pointings.seen(grid, bands.centre[0]).any():
        raise OptionError("No beam reaches the image; check --beam and --phase-centre.")
    return _with_gains(settings, MsSource(blocking, grid, bands, pointings))


def _with_gains(settings: Reading, source: MsSource) -> MsSource:
    if not (isinstance(settings, Gained) and (path := settings.dde_table)):
        return source
    parts, centre = source.observation.parts, source.observation.centre
    gains = read_dde_table(path, settings.directions, parts, centre, source.bands)
    if gains.varies_with_direction and isinstance(settings, ReduceSettings):
        raise OptionError(
            f"The gains of {path} vary with direction, which uv cells cannot hold; give them to"
            " hypersara, with the Measurement Sets."
        )
    if not gains.is_scalar and settings.pol != "I":
        raise OptionError(
            f"The gains of {path} are not scalars, so they mix the Stokes parameters; leave out"
            " --pol, or give those of a single direction as --gain-table."
        )
    source.gain_lookup = gains
    return source


def _observe(
    settings: Reading, comm: Communicator, measurement_sets: list[MeasurementSet]
) -> Observation:
    """Survey the selected data, in the spectral frame that they are to be imaged in."""
    selection = selection_of(settings, asked_frame(settings, measurement_sets))
    observation = without_wide_channels(settings, survey(measurement_sets, selection, comm))
    frame = needed_frame(settings, observation)
    if not frame:
        return observation
    selection = selection_of(settings, frame)
    if settings.band_edges:
        return without_wide_channels(settings, survey(measurement_sets, selection, comm))
    coverage = (replace(e, part=in_frame(e.part, selection)) for e in observation.coverage)
    return replace(observation, selection=selection, coverage=tuple(coverage))


def _observe_part(
    settings: Reading, comm: Communicator, measurement_sets: list[MeasurementSet], whole: MsSource
) -> Observation:
    """Survey some times of `whole`, in its frame and its channels."""
    observation = survey(
        measurement_sets, selection_of(settings, whole.observation.selection.frame), comm
    )
    chosen = {(e.ms.name, e.groups[0].description): e.chosen for e in whole.observation.parts}
    unwanted = [
        ~chosen.get((part.ms.name, part.groups[0].description), np.zeros_like(part.chosen))
        for part in observation.parts
    ]
    return replace(observation.without(unwanted), axis=whole.observation.axis)


def _suits_patches(settings: Reading) -> bool:
    """Tell whether the options let a large image be sparse."""
    if isinstance(settings, MuffinSettings):
        return False
    if isinstance(settings, CalibrateSettings) and settings.dde_degree:
        return False
    if isinstance(settings, SaraSettings):
        is_tight = (settings.tolerance or 1) < EXACT_GRADIENT_BELOW
        if is_tight or settings.solver == "pdfb":
            return False
    return not (isinstance(settings, Directional) and settings.dde_table)


def default_facets(grid: ImageGrid) -> tuple[int, int]:
    """Return the number of facets along y and along x."""
    down, across = (max(round(side / _FACET_SIDE), 1) for side in grid.shape)
    return down, across


def _facets(settings: Faceting, grid: ImageGrid) -> tuple[int, int]:
    down, across = settings.facets or default_facets(grid)
    if min(grid.ny // down, grid.nx // across) < _SMALLEST_FACET:
        raise OptionError(
            f"{down} x {across} facets of a {grid.ny} x {grid.nx} image would be under"
            f" {_SMALLEST_FACET} pixels wide; lower --facets."
        )
    return down, across
