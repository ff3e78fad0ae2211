"""The subcommands that image visibilities."""

from dataclasses import dataclass

from pfb_faceted.core.errors import OptionError
from pfb_faceted.settings.common import (
    Checkpointing,
    Directional,
    Faceting,
    Roles,
    RunSettings,
    Snapshots,
    Weighted,
)
from pfb_faceted.settings.kinds import (
    COUNT,
    DISTANCE,
    MEASUREMENT_SETS,
    MODEL,
    PRODUCTS,
    RUN,
    WEIGHT,
)
from pfb_faceted.settings.options import (
    BEAM,
    COLUMN,
    DURATION,
    SWITCH,
    choice,
    flag_of,
    integer,
    number,
    option,
    pair,
    several,
    text,
)

_WSCLEANS_RULES = (
    "mf_weighting",
    "weighting_grid",
    "rank_filter",
    "tukey_tapers",
    "weights_of",
    "mask_border",
    "mask_horizon",
    "spectral_terms",
)


@dataclass(frozen=True, kw_only=True)
class DirtySettings(Snapshots, Weighted, Directional, RunSettings):
    """Settings of `dirty`. `taper` is in arcseconds, and `tukey_tapers` in wavelengths."""

    beam_cut: float = option(
        number("SHARE", "a number from 0 to 1", lambda x: 0 <= x <= 1),
        0.1,
        "Blank the restored images where the primary beam is weaker.",
    )
    restoring_beam: tuple[float, float, float] | None = option(
        BEAM, None, "FWHMs in arcsec and an angle in degrees. Default: fitted to each PSF."
    )
    circular_beam: bool = option(SWITCH, False, "Fit a round restoring beam.")
    like_wsclean: bool = option(
        SWITCH,
        False,
        "Make the imaging weights, the uv range, the beams and the MFS images by WSClean's rules.",
        expert=True,
    )
    mf_weighting: bool = option(
        SWITCH, False, "With --like-wsclean: count the weights of all bands together.", expert=True
    )
    weighting_grid: tuple[int, int] | None = option(
        pair(integer(2, 2**18), "NX NY"),
        None,
        "With --like-wsclean: the size of its grid. Default: 1.2 times the image's.",
        expert=True,
    )
    rank_filter: tuple[float, float] | None = option(
        pair(WEIGHT, "LEVEL SIZE"),
        None,
        "With --like-wsclean: its weighting rank filter. Default: 3 16.",
        expert=True,
    )
    tukey_tapers: tuple[float, float] | None = option(
        pair(DISTANCE, "INNER OUTER"),
        None,
        "With --like-wsclean: the widths of the transitions at the ends of --uv-range.",
        expert=True,
    )
    weights_of: tuple[str, ...] = option(
        several(choice(*PRODUCTS)),
        (),
        "With --like-wsclean: the parameters or correlations whose weights its grid counts."
        " Default: the first that is imaged.",
        expert=True,
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in _WSCLEANS_RULES:
            if getattr(self, name, None) not in (None, False, ()) and not self.like_wsclean:
                raise OptionError(f"{flag_of(name)} is one of WSClean's rules; add --like-wsclean.")
        if self.like_wsclean and not ((self.nx or self.ny) and self.cell_size):
            raise OptionError("--like-wsclean needs the grid; give --nx and --cell-size.")


@dataclass(frozen=True, kw_only=True)
class Deconvolving(Roles, Checkpointing, DirtySettings):
    """The settings common to the subcommands that solve for a model."""

    mask: str | None = option(
        text("IMAGE|REG", "the path of an image or of a region file", "Union[File, Directory]"),
        None,
        "Keep the model within the non-zero pixels of a FITS or CASA image, or within DS9 or CRTF"
        " regions.",
    )
    positivity: str = option(
        choice("auto", "on", "off"),
        "auto",
        "Keep the model from going negative. auto lifts that where the data clearly demand it.",
    )
    model_column: str | None = option(
        COLUMN, None, "Predict the model into this column of each MS at the end."
    )
    mds: bool = option(SWITCH, False, "Also write the model as pfb-imaging's PREFIX.mds.")

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.correlation in ("RL", "LR"):
            raise OptionError(
                f"{self.correlation} is Q and U mixed, which no real sky fits; deconvolve --pol QU."
            )


@dataclass(frozen=True, kw_only=True)
class SaraSettings(Deconvolving):
    """Settings of `sara`. `snapshot` is in seconds."""

    regularisation: float = option(
        number("FACTOR", "a number from 0.001 to 1000", lambda x: 1e-3 <= x <= 1e3),
        1.0,
        "Above 1 gives a smoother, emptier model; below 1 a closer fit. For the fast solver.",
    )
    initial_model: str | None = option(
        MODEL,
        None,
        "Start from a model in Jy/pixel, on any grid and bands, or a WSClean source list.",
    )
    full_source_list: bool = option(
        SWITCH, False, "Put the diffuse emission into PREFIX-sources.txt too, as small Gaussians."
    )
    blocks: str = option(
        choice("scan", "set", "snapshot", "uv"),
        "scan",
        "What has a noise level or bound of its own, within each spectral window and band.",
        expert=True,
    )
    snapshot: float = option(DURATION, 600.0, "The length of a snapshot block.", expert=True)
    uv_tiles: int = option(
        integer(1, 256), 4, "Tiles along each side of the uv half-plane's blocks.", expert=True
    )
    trust_weights: bool = option(
        SWITCH, False, "Learn no weights for blocks, baselines or outliers.", expert=True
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
        COUNT, None, "The most major cycles of the fast solver. Default: 25.", expert=True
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
        SWITCH, False, "Fit no components: the fast solver's model is pixels alone.", expert=True
    )
    mask_border: float = option(
        number("PERCENT", "a number from 0 to 50", lambda x: 0 <= x <= 50),
        0.0,
        "With --like-wsclean: keep the model out of this share of the image at each edge.",
        expert=True,
    )
    mask_horizon: float | None = option(
        number("DEG", "an angle from -90 to 90 degrees", lambda x: abs(x) <= 90),
        None,
        "With --like-wsclean: keep the model this far within 90 degrees of the image's centre.",
        expert=True,
    )
    spectral_terms: int | None = option(
        COUNT,
        None,
        "With --like-wsclean: replace each pixel's spectrum by a polynomial of so many terms."
        " What that does not follow, such as a line, stays in the residual.",
        expert=True,
    )
    log_spectra: bool = option(
        SWITCH, False, "With --spectral-terms: the polynomial is in the logarithms.", expert=True
    )
    spectral_groups: int | None = option(
        COUNT,
        None,
        "With --spectral-terms: fit the means of so many groups of bands. Default: each band.",
        expert=True,
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.solver == "pdfb":
            self.refuse_polarisation("--solver pdfb", "leave it out, or --pol")
            if self.full_source_list:
                raise OptionError("--solver pdfb writes no sources; leave out --full-source-list.")
        if (self.log_spectra or self.spectral_groups) and not self.spectral_terms:
            raise OptionError("--log-spectra and --spectral-groups need --spectral-terms; add it.")
        if self.mds:
            self.refuse_polarisation("--mds", "leave it out, or --pol")
        if self.bounds == "model" and not self.initial_model:
            raise OptionError("--bounds model needs a model; give --initial-model.")
        has_pdfb_options = (
            self.bounds not in (None, "chi-square")
            or self.reweighting != "log-sum"
            or self.fixed_bounds
        )
        if has_pdfb_options and self.solver != "pdfb":
            raise OptionError(
                "--bounds, --fixed-bounds and --reweighting belong to the published solver;"
                " add --solver pdfb."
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
    """Settings of `calibrate`. `interval` is in seconds."""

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
class CompareSettings(HyperSaraSettings):
    """Settings of `compare`."""

    ms: tuple[str, ...] = option(
        MEASUREMENT_SETS, (), "A Measurement Set; with --run, only if it has moved."
    )
    run: str | None = option(
        RUN, None, "Take this run of ours, and its settings. Default: make one."
    )
    wsclean: str | None = option(RUN, None, "Take this run of WSClean. Default: make one.")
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
        if self.intervals_out > 1:
            raise OptionError("compare takes one interval; choose it with --timerange.")
        if not self.ms and not self.run:
            raise OptionError("--ms is missing; give a Measurement Set, or --run a run's prefix.")
