"""`pfb-plus`: pfb-imaging's command line, with our subcommands beside its own."""

import sys
from typing import Any

from pfb_faceted.cli.commands import SUBCOMMANDS
from pfb_faceted.cli.main import main as own_main
from pfb_faceted.core.errors import REFUSED


def main() -> None:
    """Run pfb-imaging's command line; a subcommand of ours whose name is taken gets a prefix."""
    try:
        import typer
        from pfb_imaging.cli import app
    except ImportError:
        print(
            "Error: pfb-imaging is not installed; install it, or run pfb-faceted.", file=sys.stderr
        )
        sys.exit(REFUSED)

    def passing_on(subcommand: str) -> Any:
        def command(context: typer.Context) -> None:
            own_main([subcommand, *context.args])

        return command

    taken = {each.name for each in app.registered_commands}
    for each in SUBCOMMANDS:
        app.command(
            f"faceted-{each.name}" if each.name in taken else each.name,
            help=each.help,
            rich_help_panel="pfb-faceted",
            add_help_option=False,
            context_settings={"allow_extra_args": True, "ignore_unknown_options": True},
        )(passing_on(each.name))
    app(prog_name="pfb-plus")
