"""The settings of each subcommand. The command line and the option reference come from these."""

from dataclasses import MISSING, dataclass, fields

from pfb_faceted.errors import OptionError
from pfb_faceted.workers.options import (
    ARCSECONDS,
    BEAM,
    COLUMN,
    DIRECTION,
    DIRECTION_WORD,
    DURATION,
    EDGES,
    GIGABYTES,
    HERTZ,
    NUMBERS,
    PIXEL,
    SWITCH,
    WAVELENGTHS,
    Settings,
    choice,
    flag_of,
    integer,
    number,
    option,
    pair,
    several,
    text,
)

_SIZE = integer(16, 65536)
_COUNT = integer(1, 65536)
_ANGLE = number(
    "ARCSEC", "a positive angle, as in 0.3 or 0.3asec", lambda x: 0 < x < 324000, ARCSECONDS
)
_FREQUENCY = number("HZ", "a frequency, as in 1.4e9 or 1.4GHz", lambda x: x >= 0, HERTZ)
_DISTANCE = number("", "in wavelengths, as in 500 or 2klambda", lambda x: x >= 0, WAVELENGTHS)
_SPECTRUM = text("X|FITS", "a number, or a FITS map the size of the sky", "Union[float, str]")
_SETS = several(text("PATH", "the path of a Measurement Set", "MS"))
_RUN = text("PREFIX", "the prefix of a run")
_MODEL = text("PREFIX|FILE", "the prefix of a run of ours or WSClean's, a FITS model or a .mds")
_CUBES = several(text("PREFIX|FILE", "a FITS file, a quoted pattern or the prefix of a run"))
_WEIGHT = number("X", "a number from 0 up", lambda x: x >= 0)
_POSITIVE_FREQUENCY = number("HZ", _FREQUENCY.expected, lambda x: x > 0, HERTZ)
_PREFIX = text("PREFIX", "the start of the outputs' paths, as in out/obs")


@dataclass(frozen=True, kw_only=True)
class _Threaded(Settings):
    nthreads: int | None = option(
        integer(1, 4096), None, "Threads of each rank. Default: its share of the allowed cores."
    )


@dataclass(frozen=True, kw_only=True)
class Writing(_Threaded):
    output_filename: str = option(_PREFIX, MISSING, "The start of every output's path.")
    overwrite: bool = option(SWITCH, False, "Replace outputs that exist.")


@dataclass(frozen=True, kw_only=True)
class Selecting(_Threaded):
    ms: tuple[str, ...] = option(_SETS, MISSING, "A Measurement Set. Repeat it for several.")
    fields: tuple[str, ...] = option(
        several(text("FIELD", "a field's name or number", "Union[int, str]")),
        (),
        "The field's name or number; needed when a set holds several. With --beam, a list.",
    )
    spws: tuple[int, ...] = option(NUMBERS, (), "Spectral windows, as in 0,2~5. Default: all.")
    scans: tuple[int, ...] = option(NUMBERS, (), "Scan numbers, as in 1,4~7. Default: all.")
    freq_range: tuple[float, float] | None = option(
        pair(_FREQUENCY, "LOW HIGH", ordered=True), None, "Channels to use, in Hz or with a unit."
    )


@dataclass(frozen=True, kw_only=True)
class Reading(Selecting):
    ms: tuple[str, ...] = option(
        _SETS,
        MISSING,
        "A Measurement Set, or a store of reduce or of pfb-imaging. Repeat it for several.",
    )
    nx: int | None = option(
        _SIZE, None, "Image width in pixels. Default: --ny, or the primary beam within a limit."
    )
    ny: int | None = option(_SIZE, None, "Image height in pixels. Default: --nx.")
    cell_size: float | None = option(
        _ANGLE, None, "Pixel size. Default: a third of the finest fringe."
    )
    nband: int | None = option(
        _COUNT, None, "Bands in the cube. Default: about one for each 5 % in frequency, up to 16."
    )
    band_edges: tuple[float, ...] = option(
        EDGES, (), "In place of --nband: the bands' limits. Channels outside them are not used."
    )
    phase_centre: tuple[float, float] | None = option(
        DIRECTION, None, "The image's centre, in the first set's frame. Default: that set's."
    )
    data_column: str | None = option(
        text("NAME", "a column's name"),
        None,
        "A column, or a difference as in DATA-MODEL_DATA. Default: CORRECTED_DATA if it is there"
        " and no gains are given, else DATA.",
    )
    gain_table: tuple[str, ...] = option(
        several(text("PATH", "the path of QuartiCal's gains, as in gains.qc/G-net")),
        (),
        "QuartiCal's gains, to apply while reading: one table for all sets, or one for each.",
    )
    uv_range: tuple[float, float] | None = option(
        pair(_DISTANCE, "LOW HIGH", ordered=True), None, "uv distances to use, in wavelengths."
    )


@dataclass(frozen=True, kw_only=True)
class Beamed(Settings):
    beam: str | None = option(
        text("NAME|FITS", "airy, gaussian, vla, meerkat or the path of a FITS cube"),
        None,
        "The primary beam: airy, gaussian, vla, meerkat or a FITS cube. Several fields then make"
        " a mosaic.",
    )


@dataclass(frozen=True, kw_only=True)
class Directional(Beamed):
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
class Budget(Settings):
    max_memory: float | None = option(
        number("GB", "a positive size, as in 8, 8GB or 500MB", lambda x: x > 0, GIGABYTES),
        None,
        "Memory of each rank; samples that do not fit are streamed. Default: the machine's.",
    )


@dataclass(frozen=True, kw_only=True)
class RunSettings(Budget, Writing, Reading):
    """Those of a command that all ranks share."""

    scratch: str | None = option(
        text("FOLDER", "the path of a folder"),
        None,
        "Where streamed samples are kept. Default: beside the outputs.",
        expert=True,
    )


@dataclass(frozen=True, kw_only=True)
class ReduceSettings(RunSettings):
    """Settings of `reduce`."""

    keep: float = option(
        number("SHARE", "a number above 0 and at most 1", lambda x: 0 < x <= 1),
        1.0,
        "The paper's P: keep the heaviest uv cells that hold this share of the weight.",
    )


@dataclass(frozen=True, kw_only=True)
class DirtySettings(Directional, RunSettings):
    """Settings of `dirty`."""

    weighting: str = option(
        choice("natural", "uniform", "briggs"),
        "briggs",
        "Shapes the dirty, PSF, residual and restored images, never the model.",
    )
    robustness: float = option(
        number("R", "a number from -5 to 5", lambda x: abs(x) <= 5), 0.0, "Briggs's parameter."
    )
    taper: float | None = option(
        _ANGLE, None, "Taper the weighting by a Gaussian with this FWHM on the sky."
    )
    beam_cut: float = option(
        number("SHARE", "a number from 0 to 1", lambda x: 0 <= x <= 1),
        0.1,
        "Blank the restored images where the primary beam is weaker.",
    )


@dataclass(frozen=True, kw_only=True)
class Checkpointing(Settings):
    resume: bool = option(
        SWITCH, False, "Continue from PREFIX.checkpoint, on any number of ranks, if it exists."
    )
    time_limit: float | None = option(
        DURATION, None, "Save a checkpoint and exit before this much time has passed."
    )
    checkpoint_every: int | None = option(
        _COUNT,
        None,
        "Major cycles or reweightings between checkpoints. Default: about ten minutes' worth.",
        expert=True,
    )


@dataclass(frozen=True, kw_only=True)
class Roles(Settings):
    facet_workers: int | None = option(
        _COUNT, None, "Ranks that hold only image tiles. Default: each rank does both.", expert=True
    )
    data_workers: int | None = option(
        _COUNT, None, "Ranks that hold only visibilities: the rest.", expert=True
    )


@dataclass(frozen=True, kw_only=True)
class Deconvolving(Roles, Checkpointing, DirtySettings):
    mask: str | None = option(
        text("FITS|REG", "the path of a FITS image or cube, or of a DS9 region file", "File"),
        None,
        "Keep the model within the non-zero pixels of a FITS image or cube, or within DS9 regions.",
    )
    model_column: str | None = option(
        COLUMN, None, "Predict the model into this column of the sets at the end."
    )
    mds: bool = option(SWITCH, False, "Also write the model as pfb-imaging's PREFIX.mds.")


@dataclass(frozen=True, kw_only=True)
class SaraSettings(Deconvolving):
    """Settings of `sara`."""

    regularisation: float = option(
        number("FACTOR", "a number from 0.001 to 1000", lambda x: 1e-3 <= x <= 1e3),
        1.0,
        "Above 1 gives a smoother, emptier model; below 1 a closer fit. For the fast solver.",
    )
    initial_model: str | None = option(
        _MODEL,
        None,
        "Start from a model in Jy/pixel, on any grid and bands.",
    )
    blocks: str = option(
        choice("scan", "set", "snapshot", "uv"),
        "scan",
        "What has a noise level or bound of its own, within each window and band.",
        expert=True,
    )
    snapshot: float = option(DURATION, 600.0, "The length of a snapshot block.", expert=True)
    uv_tiles: int = option(
        integer(1, 256), 4, "Tiles along each side of the uv half-plane's blocks.", expert=True
    )
    trust_weights: bool = option(
        SWITCH, False, "Learn no weights for blocks, tracks or outliers.", expert=True
    )
    bounds: str | None = option(
        choice("chi-square", "nnls", "model"),
        None,
        "pdfb's first bounds: from the noise, or the residual of NNLS or of --initial-model."
        " Default: chi-square, or model with a store of calibrate's.",
        expert=True,
    )
    fixed_bounds: bool = option(SWITCH, False, "Do not adapt pdfb's bounds.", expert=True)
    reweighting: str = option(
        choice("log-sum", "adaptive-ppd"),
        "log-sum",
        "pdfb's floors: the noise, or a falling share of each basis's peak.",
        expert=True,
    )
    solver: str = option(
        choice("fast", "pdfb"), "fast", "pdfb is the published, far slower one.", expert=True
    )
    reweights: int | None = option(
        integer(0, 10_000),
        None,
        "The most reweightings; 0 solves the convex problem. Default: each major cycle from"
        " the third (fast), 5 (pdfb).",
        expert=True,
    )
    max_cycles: int | None = option(
        _COUNT, None, "The most major cycles of the fast solver. Default: 20.", expert=True
    )
    iterations: int | None = option(
        integer(1, 10_000_000),
        None,
        "Iterations in a minor cycle (fast, default 24), or the most between reweightings"
        " (pdfb, default 2000).",
        expert=True,
    )
    tolerance: float | None = option(
        number("X", "a number between 0 and 1", lambda x: 0 < x < 1),
        None,
        "Stop at this relative change of the model in a major cycle (fast, default 5e-3) or an"
        " iteration (pdfb, default 5e-5).",
        expert=True,
    )
    cold_start: bool = option(
        SWITCH, False, "Do not start the fast solver from the bright compact sources.", expert=True
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.bounds == "model" and not self.initial_model:
            raise OptionError("--bounds model needs a model; give --initial-model.")
        chosen = self.bounds or "chi-square", self.reweighting, self.fixed_bounds
        if self.solver != "pdfb" and chosen != ("chi-square", "log-sum", False):
            raise OptionError(
                "--bounds, --fixed-bounds and --reweighting belong to the published solver;"
                " add --solver pdfb."
            )


@dataclass(frozen=True, kw_only=True)
class Faceting(Settings):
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
        _COUNT,
        None,
        "Interleaved sets of bands that are solved apart. Default: one for each 32 bands.",
        expert=True,
    )


@dataclass(frozen=True, kw_only=True)
class HyperSaraSettings(Faceting, SaraSettings):
    """Settings of `hypersara`."""

    low_rank_weight: float = option(
        number("FACTOR", "a number from 0 to 1000", lambda x: 0 <= x <= 1e3),
        1.0,
        "A factor on the low-rank prior; 0 leaves it out.",
        expert=True,
    )


@dataclass(frozen=True, kw_only=True)
class CalibrateSettings(HyperSaraSettings):
    """Settings of `calibrate`."""

    interval: float | None = option(
        DURATION, None, "The longest solution interval. Default: from the scans and the SNR."
    )
    dde_degree: int = option(
        integer(0, 3), 0, "Of the gains' polynomial across the image; 1 suits pointing errors."
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.solver != "fast" or self.dde_table:
            raise OptionError(
                "calibrate takes no --dde-table and no --solver pdfb; give those to hypersara"
                " afterwards."
            )


@dataclass(frozen=True, kw_only=True)
class MuffinSettings(Deconvolving):
    """Settings of `muffin`."""

    ms: tuple[str, ...] = option(_SETS, (), "A Measurement Set or a store; or --dirty and --psf.")
    dirty: tuple[str, ...] = option(_CUBES, (), "Dirty images to deconvolve, in place of --ms.")
    psf: tuple[str, ...] = option(_CUBES, (), "Their PSFs, of any size: one, or one for each band.")
    noise: float | None = option(
        number("JY", "a positive rms in Jy/beam", lambda x: x > 0),
        None,
        "The rms in a band's dirty image, if need be the natural one. Default: from the data.",
    )
    spatial_weight: float | None = option(_WEIGHT, None, "The paper's mu. Default: tuned.")
    spectral_weight: float | None = option(_WEIGHT, None, "The paper's gamma. Default: tuned.")
    basis: str = option(choice("daubechies", "starlet"), "daubechies", "The spatial wavelets.")
    solver: str = option(
        choice("primal-dual", "admm", "dual-pg"),
        "primal-dual",
        "dual-pg leaves out positivity.",
        expert=True,
    )
    tikhonov: float | None = option(
        _WEIGHT,
        None,
        "The weight of half the model's squared norm. Default: 0 for primal-dual, else from the"
        " data.",
        expert=True,
    )
    tune: bool = option(SWITCH, False, "Take given weights only as a start.", expert=True)
    flat_weights: bool = option(
        SWITCH, False, "Weigh all bands and all pixels alike in the priors.", expert=True
    )
    noise_colour: str = option(
        choice("auto", "white", "psf"),
        "auto",
        "Whether the noise of --dirty is white, or correlated as the PSF.",
        expert=True,
    )
    edges: str = option(
        choice("auto", "periodic", "open"),
        "auto",
        "Whether the convolution that made --dirty wraps around.",
        expert=True,
    )
    iterations: int | None = option(
        integer(1, 10_000_000), None, "The most iterations. Default: 2000.", expert=True
    )
    tolerance: float | None = option(
        number("X", "a number between 0 and 1", lambda x: 0 < x < 1),
        None,
        "Stop at this relative change of the model in ten iterations. Default: 2e-3.",
        expert=True,
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.ms and not (self.dirty and self.psf):
            raise OptionError("The data are missing; give --ms, or both --dirty and --psf.")
        for_images = {"dirty", "psf", "noise_colour", "edges"}
        for_sets = {each.name for each in fields(DirtySettings)} | {"model_column", "mds"}
        for_sets -= {each.name for kind in (Writing, Budget) for each in fields(kind)}
        for each in fields(self):
            is_idle = each.name in (for_images if self.ms else for_sets)
            if is_idle and getattr(self, each.name) != each.default:
                given = "--ms" if self.ms else "--dirty"
                raise OptionError(f"{flag_of(each.name)} has no use with {given}; leave it out.")
        if self.solver == "dual-pg" and (self.tikhonov == 0 or self.mask):
            raise OptionError(
                "dual-pg needs a --tikhonov above 0, and takes no --mask; use --solver admm."
            )

    @property
    def is_tuned(self) -> bool:
        return self.tune or self.spatial_weight is None or self.spectral_weight is None


@dataclass(frozen=True, kw_only=True)
class SpiSettings(Writing):
    """Settings of `spi`."""

    cube: tuple[str, ...] = option(_CUBES, MISSING, "A run's restored images, or any cube.")
    threshold: float = option(
        number("SNR", "a number from 0 up", lambda x: x >= 0),
        5.0,
        "Fit the pixels whose mean brightness is this many times a band's noise.",
    )
    reference_frequency: float | None = option(
        _POSITIVE_FREQUENCY, None, "Where the index holds. Default: the bands' geometric mean."
    )
    no_curvature: bool = option(SWITCH, False, "Fit a plain power law.")


@dataclass(frozen=True, kw_only=True)
class UnmixSettings(Writing):
    """Settings of `unmix`."""

    cube: tuple[str, ...] = option(_CUBES, MISSING, "A run's model, or any cube with one beam.")
    spectra: str | None = option(
        text("TABLE", "the path of a text table", "File"), None, "A column for each spectrum."
    )
    pixels: tuple[tuple[int, int], ...] = option(
        several(PIXEL), (), "Take this pixel's spectrum. Repeat it for several."
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if bool(self.spectra) == bool(self.pixels):
            raise OptionError("The spectra must come from one place; give --spectra or --pixels.")


@dataclass(frozen=True, kw_only=True)
class InfoSettings(Budget, Directional, Roles, Faceting, Reading):
    """Settings of `info`."""

    ranks: int = option(_COUNT, 1, "Show the layout, memory and traffic of this many MPI ranks.")


@dataclass(frozen=True, kw_only=True)
class RestoreSettings(Writing):
    """Settings of `restore`."""

    model: str = option(
        text("PREFIX", "the prefix of a run of ours or WSClean's"),
        MISSING,
        "The run whose model and residual images are restored.",
    )
    beam: tuple[float, float, float] | None = option(
        BEAM, None, "FWHMs in arcsec and an angle in degrees. Default: each band's fitted beam."
    )
    common_beam: bool = option(SWITCH, False, "Use the smallest beam that holds every band's.")

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.beam and self.common_beam:
            raise OptionError("--beam and --common-beam exclude each other; give one.")


@dataclass(frozen=True, kw_only=True)
class PredictSettings(Beamed, Selecting):
    """Settings of `predict`."""

    model: str = option(_MODEL, MISSING, "A model in Jy/pixel: ours, WSClean's or pfb-imaging's.")
    model_column: str = option(
        COLUMN, "MODEL_DATA", "The column to write; it is created if need be."
    )
    mode: str = option(
        choice("replace", "add", "subtract"),
        "replace",
        "Write the model, or a column plus or less it.",
    )
    data_column: str | None = option(
        COLUMN, None, "The column to add to or subtract from. Default: --model-column itself."
    )
    interpolate: bool = option(
        SWITCH, False, "Interpolate the spectrum to each channel, in place of steps at the bands."
    )
    overwrite: bool = option(SWITCH, False, "Allow DATA or CORRECTED_DATA as --model-column.")

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.data_column and self.mode == "replace":
            raise OptionError("--data-column has no use here; add --mode add or --mode subtract.")


@dataclass(frozen=True, kw_only=True)
class CompareSettings(HyperSaraSettings):
    """Settings of `compare`."""

    ms: tuple[str, ...] = option(_SETS, (), "A Measurement Set; with --run, only if it has moved.")
    run: str | None = option(
        _RUN, None, "Take this run of ours, and its settings. Default: make one."
    )
    wsclean: str | None = option(_RUN, None, "Take this run of WSClean. Default: make one.")
    truth: str | None = option(
        text("FITS", "the path of a FITS image or cube", "File"), None, "The true sky in Jy/pixel."
    )
    wsclean_options: str = option(
        text("TEXT", "WSClean's options"),
        "-multiscale -niter 1000000 -mgain 0.8 -auto-mask 3 -auto-threshold 1",
        "How WSClean deconvolves.",
        expert=True,
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.ms and not self.run:
            raise OptionError("--ms is missing; give a Measurement Set, or --run a run's prefix.")


@dataclass(frozen=True, kw_only=True)
class ReportSettings(Settings):
    """Settings of `report`."""

    run: str = option(_RUN, MISSING, "The prefix of a run or of a comparison.")
    output_filename: str | None = option(_PREFIX, None, "Write PREFIX.html. Default: --run.")
    overwrite: bool = option(SWITCH, False, "Replace outputs that exist.")


@dataclass(frozen=True, kw_only=True)
class SimulateSettings(Writing):
    """Settings of `simulate`."""

    sky: str = option(
        text("FITS", "the path of a FITS image or cube", "File"),
        MISSING,
        "A FITS image in Jy/pixel, or a cube with a plane for each channel.",
    )
    array: str = option(
        text("NAME|FILE", "vla-a, vla-b, vla-c, vla-d or the path of a table"),
        "vla-a",
        "An idealised vla-a, vla-b, vla-c or vla-d, or a table of ITRF X Y Z in metres.",
    )
    cell_size: float | None = option(
        _ANGLE,
        None,
        "The sky's pixel size. Default: the header's if it suits the array, else a third of the"
        " finest fringe.",
    )
    nchan: int | None = option(_COUNT, None, "Channels. Default: a cube's planes, or 8.")
    freq_range: tuple[float, float] | None = option(
        pair(_POSITIVE_FREQUENCY, "LOW HIGH", ordered=True),
        None,
        "The first and last channel. Default: a cube's axis, or 1GHz 2GHz.",
    )
    spectral_index: str = option(
        _SPECTRUM, "-0.7", "An image's index about the first channel: a number or a FITS map."
    )
    curvature: str = option(_SPECTRUM, "0", "An image's spectral curvature, likewise.")
    isnr: float = option(
        number("DB", "a number from -100 to 140", lambda x: -100 <= x <= 140),
        40.0,
        "Input SNR: the visibilities' rms over the noise's, in dB.",
    )
    hours: float = option(
        number("H", "a number from 0 to 24", lambda x: 0 < x <= 24),
        6.0,
        "The length of the track, which is centred on transit.",
    )
    ntime: int = option(integer(1, 1_000_000), 120, "Integrations along the track.")
    ra: float | None = option(
        number("DEG", "degrees from 0 to 360", lambda x: 0 <= x <= 360),
        None,
        "Right ascension. Default: 180.",
    )
    dec: float | None = option(
        number("DEG", "degrees from -90 to 90", lambda x: abs(x) <= 90),
        None,
        "Declination. Default: the array's latitude.",
    )
    seed: int = option(integer(0, 2**32), 0, "The noise's seed.")


@dataclass(frozen=True, kw_only=True)
class DemoSettings(Writing):
    """Settings of `demo`."""

    output_filename: str = option(_PREFIX, "demo/demo", "The start of every output's path.")
