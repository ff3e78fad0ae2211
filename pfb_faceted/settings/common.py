"""The groups of options that several subcommands share."""

from dataclasses import MISSING, dataclass

from pfb_faceted.core.errors import OptionError
from pfb_faceted.settings.kinds import (
    ANGLE,
    COUNT,
    DISTANCE,
    FREQUENCY,
    MEASUREMENT_SETS,
    POSITIVE_FREQUENCY,
    PREFIX,
    SIZE,
    STOKES,
    VELOCITY,
)
from pfb_faceted.settings.options import (
    DIRECTION,
    DIRECTION_WORD,
    DURATION,
    EDGES,
    GIGABYTES,
    NUMBERS,
    SWITCH,
    Settings,
    choice,
    integer,
    number,
    option,
    pair,
    several,
    text,
)
from pfb_faceted.settings.selection_kinds import ANTENNAS, TIMERANGE, TIMESTEPS, WINDOWS, paths


@dataclass(frozen=True, kw_only=True)
class Threaded(Settings):
    """The number of threads."""

    nthreads: int | None = option(
        integer(1, 4096), None, "Threads of each rank. Default: its share of the allowed cores."
    )


@dataclass(frozen=True, kw_only=True)
class Writing(Threaded):
    """Where the outputs go."""

    output_filename: str = option(PREFIX, MISSING, "The start of every output's path.")
    overwrite: bool = option(SWITCH, False, "Replace outputs that exist.")


@dataclass(frozen=True, kw_only=True)
class Polarising(Settings):
    """The Stokes parameters, in the order IQUV."""

    pol: str = option(STOKES, "I", "The Stokes parameters, as in IQUV, IQU, QU or V.")

    def refuse_polarisation(self, subject: str, remedy: str) -> None:
        """Raise unless they are I alone."""
        if self.pol != "I":
            raise OptionError(f"{subject} takes Stokes I alone; {remedy}.")


@dataclass(frozen=True, kw_only=True)
class Selecting(Polarising, Threaded):
    """Which rows and channels of the Measurement Sets are used. `freq_range` is in Hz."""

    ms: tuple[str, ...] = option(
        MEASUREMENT_SETS, MISSING, "Measurement Sets, or a quoted pattern."
    )
    fields: tuple[str, ...] = option(
        several(text("FIELD", "a field's name or number", "Union[int, str]")),
        (),
        "The field's name or number; needed when an MS holds several. With --beam, a list.",
    )
    spws: tuple[int | str, ...] = option(
        WINDOWS, (), "Spectral windows and their channels, as in 0,2~5 or 0:5~60. Default: all."
    )
    scans: tuple[int, ...] = option(NUMBERS, (), "Scan numbers, as in 1,4~7. Default: all.")
    timerange: str | None = option(
        TIMERANGE, None, "Times in CASA's syntax, as in 09:10:00~09:40:00 or >2024/01/31/09:10:00."
    )
    timesteps: str | None = option(
        TIMESTEPS, None, "Integrations of each MS, counted from 0, as in 0~99; *^2 is the even."
    )
    antennas: str | None = option(
        ANTENNAS, None, "Antennas and baselines in CASA's syntax, as in !ea05, 0~9& or >200m."
    )
    freq_range: tuple[float, float] | None = option(
        pair(FREQUENCY, "LOW HIGH", ordered=True), None, "Channels to use, in Hz or with a unit."
    )
    parallactic: bool = option(
        SWITCH, False, "The data are in the feeds' frame: allow for the parallactic angle."
    )
    correlation: str | None = option(
        choice("XX", "YY", "RR", "LL", "RL", "LR"),
        None,
        "One correlation in place of Stokes I, with its own flags and weights.",
        expert=True,
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.correlation and (self.pol != "I" or self.parallactic):
            raise OptionError("--correlation is taken as it is; leave out --pol and --parallactic.")


@dataclass(frozen=True, kw_only=True)
class Snapshots(Settings):
    """The intervals of time that are taken apart."""

    intervals_out: int = option(
        integer(1, 10_000), 1, "Snapshots in time, with the prefixes PREFIX-t0000 and so on."
    )


@dataclass(frozen=True, kw_only=True)
class Weighted(Settings):
    """The imaging weights. `taper` is in arcseconds."""

    weighting: str = option(
        choice("natural", "uniform", "briggs"),
        "briggs",
        "Shapes the dirty, PSF, residual and restored images, never the model.",
    )
    robustness: float = option(
        number("R", "a number from -5 to 5", lambda x: abs(x) <= 5), 0.0, "Briggs's parameter."
    )
    taper: float | None = option(
        ANGLE, None, "Taper the weighting by a Gaussian with this FWHM on the sky."
    )


@dataclass(frozen=True, kw_only=True)
class SpectralLine(Settings):
    """The line and its velocities. `rest_frequency` is in Hz, and `velocity_range` in km/s."""

    rest_frequency: float | None = option(
        POSITIVE_FREQUENCY, None, "That of the spectral line. Default: the data's own."
    )
    velocity_range: tuple[float, float] | None = option(
        pair(VELOCITY, "LOW HIGH", ordered=True), None, "Channels to use, by velocity in km/s."
    )
    velocity_convention: str = option(
        choice("radio", "optical"), "radio", "What a velocity means.", expert=True
    )


@dataclass(frozen=True, kw_only=True)
class Reading(SpectralLine, Selecting):
    """The data to image, and the grid and bands to image them on.

    Once parsed, `cell_size` is in arcseconds, `band_edges` in Hz, `phase_centre` (RA, Dec) in
    degrees and `uv_range` in wavelengths.
    """

    ms: tuple[str, ...] = option(
        MEASUREMENT_SETS,
        MISSING,
        "Measurement Sets, a quoted pattern, or a store of reduce or of pfb-imaging.",
    )
    nx: int | None = option(
        SIZE, None, "Image width in pixels. Default: --ny, or the primary beam within a limit."
    )
    ny: int | None = option(SIZE, None, "Image height in pixels. Default: --nx.")
    cell_size: float | None = option(
        ANGLE, None, "Pixel size. Default: a third of the finest fringe."
    )
    nband: int | None = option(
        COUNT,
        None,
        "Bands in the cube. Default: about one for each 5 % in frequency, up to 16; for muffin,"
        " one for each channel.",
    )
    band_edges: tuple[float, ...] = option(
        EDGES, (), "In place of --nband: the bands' limits. Channels outside them are not used."
    )
    channels_per_band: int | None = option(
        COUNT, None, "In place of --nband; 1 makes a band of each channel."
    )
    spectral_frame: str = option(
        choice("auto", "lsrk", "barycentric", "none"),
        "auto",
        "Convert each integration's frequencies. auto takes LSRK if a line would drift by a tenth"
        " of a band; none neither converts nor resamples.",
    )
    phase_centre: tuple[float, float] | None = option(
        DIRECTION, None, "The image's centre, in the first MS's frame. Default: that MS's."
    )
    data_column: str | None = option(
        text("NAME", "a column's name"),
        None,
        "A column, or a difference as in DATA-MODEL_DATA. Default: CORRECTED_DATA if it is there"
        " and no gains are given, else DATA.",
    )
    gain_table: tuple[str, ...] = option(
        paths("the path of QuartiCal's gains, as in gains.qc/G-net"),
        (),
        "QuartiCal's gains, to apply while reading: one table for every MS, or one for each.",
    )
    uv_range: tuple[float, float] | None = option(
        pair(DISTANCE, "LOW HIGH", ordered=True), None, "uv distances to use, in wavelengths."
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.channels_per_band and (self.nband or self.band_edges):
            raise OptionError(
                "--channels-per-band sets the bands; leave out --nband and --band-edges."
            )


@dataclass(frozen=True, kw_only=True)
class Beamed(Settings):
    """The primary beam."""

    beam: str | None = option(
        text("NAME|FITS", "airy, gaussian, vla, meerkat or the path of a FITS cube"),
        None,
        "The primary beam: airy, gaussian, vla, meerkat or a FITS cube. Several fields then make"
        " a mosaic.",
    )


@dataclass(frozen=True, kw_only=True)
class Gained(Settings):
    """Gains that may vary with direction. Each of `directions` is (RA, Dec) in degrees."""

    dde_table: str | None = option(
        text("PATH", "the path of a store of calibrate's or of QuartiCal's gains"),
        None,
        "Direction-dependent gains: a store of calibrate's, or a term of QuartiCal's.",
    )
    directions: tuple[tuple[float, float], ...] = option(
        several(DIRECTION_WORD), (), "Where QuartiCal's gains hold; once for each direction."
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.directions and not self.dde_table:
            raise OptionError("--directions belongs to QuartiCal's gains; add --dde-table.")


@dataclass(frozen=True, kw_only=True)
class Directional(Gained, Beamed):
    """Direction-dependent effects."""


@dataclass(frozen=True, kw_only=True)
class Budget(Settings):
    """The memory limit of each rank, in GB of 10^9 bytes."""

    max_memory: float | None = option(
        number("GB", "a positive size, as in 8, 8GB or 500MB", lambda x: x > 0, GIGABYTES),
        None,
        "Memory of each rank; what does not fit goes to --scratch. Default: the machine's.",
    )


@dataclass(frozen=True, kw_only=True)
class RunSettings(Budget, Writing, Reading):
    """The settings of any subcommand that reads visibilities on all ranks and writes files."""

    scratch: str | None = option(
        text("FOLDER", "the path of a folder"),
        None,
        "Where visibilities and cubes that do not fit are kept. Default: beside the outputs.",
        expert=True,
    )


@dataclass(frozen=True, kw_only=True)
class Checkpointing(Settings):
    """When a solve is saved, and whether it is resumed. `time_limit` is in seconds."""

    resume: bool = option(
        SWITCH, False, "Continue from PREFIX.checkpoint, on any number of ranks, if it exists."
    )
    time_limit: float | None = option(
        DURATION, None, "Save a checkpoint and exit before this much time has passed."
    )
    checkpoint_every: int | None = option(
        COUNT,
        None,
        "Major cycles or reweightings between checkpoints. Default: about ten minutes' worth.",
        expert=True,
    )


@dataclass(frozen=True, kw_only=True)
class Roles(Settings):
    """How the ranks are divided into facet workers and data workers."""

    facet_workers: int | None = option(
        COUNT, None, "Ranks that hold only image tiles. Default: each rank does both.", expert=True
    )
    data_workers: int | None = option(
        COUNT, None, "Ranks that hold only visibilities: the rest.", expert=True
    )


@dataclass(frozen=True, kw_only=True)
class Faceting(Settings):
    """How the cube is cut into spatial facets and spectral sub-cubes."""

    facets: tuple[int, int] | None = option(
        pair(integer(1, 256), "QY QX"),
        None,
        "Facets down and across; 1 1 is HyperSARA. Default: one for each 256 pixels.",
        expert=True,
    )
    overlap: float = option(
        number("SHARE", "a number from 0 to 0.5", lambda x: 0 <= x <= 0.5),
        0.2,
        "The share of a facet's side that it has in common with its neighbour.",
        expert=True,
    )
    subcubes: int | None = option(
        COUNT,
        None,
        "Interleaved groups of bands that are solved apart. Default: one for each 32 bands.",
        expert=True,
    )
