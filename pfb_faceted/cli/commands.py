"""Building click commands from the settings dataclasses."""

from dataclasses import MISSING, Field, dataclass, fields
from typing import Any

import click

import pfb_faceted
from pfb_faceted import settings
from pfb_faceted.core.errors import printable
from pfb_faceted.parallel.launch import launched_as
from pfb_faceted.settings.options import Settings, flag_of


@dataclass(frozen=True)
class Subcommand:
    """What the command line, the cabs and the option reference know of one subcommand."""

    name: str
    settings: type[Settings]
    help: str

    @property
    def function(self) -> str:
        """Its name in the public API, where `report` is taken by the subpackage."""
        return "write_report" if self.name == "report" else self.name

    @property
    def is_parallel(self) -> bool:
        """Whether all ranks take part. The others are the work of one process."""
        is_shared = issubclass(self.settings, settings.RunSettings | settings.PredictSettings)
        return is_shared and self.name != "compare"

    @property
    def options(self) -> list[Field[Any]]:
        """Its settings: the required ones first, the expert ones last."""
        housekeeping = ("nthreads", "overwrite")
        return sorted(
            fields(self.settings),
            key=lambda f: (f.metadata["expert"], f.default is not MISSING, f.name in housekeeping),
        )


SUBCOMMANDS = (
    Subcommand(
        "hypersara", settings.HyperSaraSettings, "Image all bands jointly with Faceted HyperSARA."
    ),
    Subcommand("sara", settings.SaraSettings, "Image each band alone with SARA."),
    Subcommand(
        "calibrate",
        settings.CalibrateSettings,
        "Solve for the image and the antenna gains together.",
    ),
    Subcommand("muffin", settings.MuffinSettings, "Image a spectral-line cube with MUFFIN."),
    Subcommand("dirty", settings.DirtySettings, "Make dirty images and PSFs."),
    Subcommand(
        "predict",
        settings.PredictSettings,
        "Write a model's visibilities into the Measurement Sets.",
    ),
    Subcommand(
        "reduce", settings.ReduceSettings, "Grid the visibilities into a small store to image from."
    ),
    Subcommand("restore", settings.RestoreSettings, "Restore a run's model with another beam."),
    Subcommand("moments", settings.MomentsSettings, "Map a line's flux, velocity and width."),
    Subcommand(
        "polarisation",
        settings.PolarisationSettings,
        "Map the polarised intensity, angle and rotation measure.",
    ),
    Subcommand("spi", settings.SpiSettings, "Map the spectral index and curvature."),
    Subcommand("unmix", settings.UnmixSettings, "Map the abundances of given spectra."),
    Subcommand("compare", settings.CompareSettings, "Compare a run with WSClean's."),
    Subcommand("report", settings.ReportSettings, "Show a run or a comparison on an HTML page."),
    Subcommand(
        "info",
        settings.InfoSettings,
        "Show what the Measurement Sets hold, the plan and its memory.",
    ),
    Subcommand(
        "simulate", settings.SimulateSettings, "Simulate a Measurement Set from a FITS sky."
    ),
    Subcommand("demo", settings.DemoSettings, "Simulate, image and draw a radio galaxy."),
)


def help_of(setting: Field[Any]) -> str:
    """Return a setting's help with its default."""
    text = str(setting.metadata["help"])
    default = setting.default
    if default is MISSING:
        return f"{text} Required."
    if default is None or default is False or default == ():
        return text
    shown = format(default, "g" if isinstance(default, float) else "")
    return f"{text} Default: {shown}."


class _Command(click.Command):
    """Keeps the expert options apart in the help."""

    def __init__(self, subcommand: Subcommand) -> None:
        config = click.Option(
            ["--config"], metavar="FILE.yml", help="Options from a file; those given here win."
        )
        super().__init__(
            subcommand.name,
            params=[*map(_option, subcommand.options), config],
            callback=lambda **given: _run(subcommand, given),
            help=subcommand.help,
            short_help=subcommand.help,
        )
        self.expert = {each.name for each in subcommand.options if each.metadata["expert"]}

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        """Repeat a repeatable option for each further word after it, as in `--ms a.ms b.ms`."""
        options = {each.opts[0]: each for each in self.params if isinstance(each, click.Option)}
        words: list[str] = []
        latest = None
        awaited = 0
        for word in args:
            if awaited:
                awaited -= 1
            elif word.startswith("-"):
                latest = options.get(word.partition("=")[0])
                awaited = latest.nargs - ("=" in word) if latest and not latest.is_flag else 0
            elif latest and latest.multiple:
                words.append(latest.opts[0])
            words.append(word)
        return super().parse_args(ctx, words)

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        for title, is_expert in (("Options", False), ("Expert options", True)):
            chosen = [p for p in self.get_params(ctx) if (p.name in self.expert) == is_expert]
            records = [param.get_help_record(ctx) for param in chosen]
            rows = [record for record in records if record]
            if rows:
                with formatter.section(title):
                    formatter.write_dl(rows, col_max=26)


def _option(setting: Field[Any]) -> click.Option:
    kind = setting.metadata["kind"]
    names = [flag_of(setting.name)]
    if not kind.words:
        return click.Option(names, is_flag=True, help=help_of(setting))
    return click.Option(
        names,
        nargs=kind.words,
        multiple=kind.repeatable,
        metavar=kind.metavar,
        help=help_of(setting),
    )


def _run(subcommand: Subcommand, given: dict[str, Any]) -> None:
    """Run a subcommand with the options `given` on the command line, over those of `--config`."""
    from pfb_faceted.cli.config import settings_in
    from pfb_faceted.cli.display import showing_progress
    from pfb_faceted.report.text import aligned, comparison_rows, info_lines

    rank, _ = launched_as()
    if rank != 0 and not subcommand.is_parallel:
        return
    values: dict[str, Any] = dict.fromkeys(each.name for each in subcommand.options)
    config_path = given.pop("config")
    given = {name: value for name, value in given.items() if value not in (None, False, ())}
    with showing_progress() as progress:
        if config_path is not None:
            every = {each.name: each.settings for each in SUBCOMMANDS}
            values |= settings_in(config_path, subcommand.name, every, given)
        chosen = subcommand.settings(**values | given)
        function = getattr(pfb_faceted, subcommand.function)
        result = function(chosen, progress)
    if subcommand.name == "info":
        click.echo("\n".join(map(printable, info_lines(result.summary))))
    if subcommand.name == "compare":
        click.echo("\n".join(aligned(comparison_rows(result.summary))))


@click.group(
    commands=list(map(_Command, SUBCOMMANDS)),
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(pfb_faceted.__version__, prog_name="pfb-faceted")
def cli() -> None:
    """Wide-band radio imaging with Faceted HyperSARA.

    \b
    pfb-faceted hypersara --ms obs.ms --output-filename out/obs
    """
