"""The subcommands that come before and after imaging."""

from dataclasses import MISSING, dataclass

from pfb_faceted.core.errors import OptionError
from pfb_faceted.settings.common import (
    Budget,
    Directional,
    Faceting,
    Gained,
    Polarising,
    Reading,
    Roles,
    RunSettings,
    Selecting,
    Snapshots,
    Weighted,
    Writing,
)
from pfb_faceted.settings.kinds import (
    ANGLE,
    COUNT,
    MODEL,
    POSITIVE_FREQUENCY,
    PREFIX,
    RUN,
    SPECTRUM,
)
from pfb_faceted.settings.options import (
    BEAM,
    COLUMN,
    SWITCH,
    Settings,
    choice,
    integer,
    number,
    option,
    pair,
    text,
)


@dataclass(frozen=True, kw_only=True)
class InfoSettings(Weighted, Budget, Directional, Roles, Faceting, Reading):
    """Settings of `info`."""

    ranks: int = option(COUNT, 1, "Show the tiles, memory and traffic of this many MPI ranks.")


@dataclass(frozen=True, kw_only=True)
class ReduceSettings(Gained, RunSettings):
    """Settings of `reduce`."""

    keep: float = option(
        number("SHARE", "a number above 0 and at most 1", lambda x: 0 < x <= 1),
        1.0,
        "The paper's P: keep the heaviest uv cells that hold this share of the weight.",
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        self.refuse_polarisation("reduce", "leave out --pol, or image the Measurement Sets")


@dataclass(frozen=True, kw_only=True)
class RestoreSettings(Polarising, Writing):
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
class PredictSettings(Snapshots, Directional, Selecting):
    """Settings of `predict`."""

    model: str = option(
        MODEL,
        MISSING,
        "A model in Jy/pixel (ours, WSClean's or pfb-imaging's), or a source list.",
    )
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
class ReportSettings(Settings):
    """Settings of `report`."""

    run: str = option(RUN, MISSING, "The prefix of a run or of a comparison.")
    output_filename: str | None = option(PREFIX, None, "Write PREFIX.html. Default: --run.")
    overwrite: bool = option(SWITCH, False, "Replace outputs that exist.")


@dataclass(frozen=True, kw_only=True)
class SimulateSettings(Polarising, Writing):
    """Settings of `simulate`.

    Once parsed, `cell_size` is in arcseconds, `freq_range` in Hz, and `ra` and `dec` in degrees.
    """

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
        ANGLE,
        None,
        "The sky's pixel size. Default: the header's if it suits the array, else a third of the"
        " finest fringe.",
    )
    nchan: int | None = option(COUNT, None, "Channels. Default: a cube's planes, or 8.")
    freq_range: tuple[float, float] | None = option(
        pair(POSITIVE_FREQUENCY, "LOW HIGH", ordered=True),
        None,
        "The first and last channel. Default: a cube's axis, or 1GHz 2GHz.",
    )
    spectral_index: str = option(
        SPECTRUM, "-0.7", "An image's index about the first channel: a number or a FITS map."
    )
    curvature: str = option(SPECTRUM, "0", "An image's spectral curvature, likewise.")
    rotation_measure: str = option(
        SPECTRUM, "0", "Turns an image's Q and U from the first channel on, in rad/m²; likewise."
    )
    feeds: str = option(choice("circular", "linear"), "circular", "RR and LL, or XX and YY.")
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

    output_filename: str = option(PREFIX, "demo/demo", "The start of every output's path.")
