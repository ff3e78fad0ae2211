"""`pfb-wsclean`: WSClean's command line."""

import textwrap
from collections.abc import Iterator, Sequence
from itertools import groupby

import click

from pfb_faceted import __version__
from pfb_faceted.cli import main as program
from pfb_faceted.core.errors import PfbFacetedError
from pfb_faceted.settings.wsclean_flags import FLAGS, Flag
from pfb_faceted.settings.wsclean_line import in_wscleans_words, read_line


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command line, by default that of `sys.argv`, and exit with its code."""
    program.main(arguments, dispatch)


def dispatch(arguments: Sequence[str]) -> None:
    """Do what the words after the program's name ask."""
    line = read_line(arguments or ["-help"])
    if line["tells"]:
        click.echo(f"pfb-wsclean {__version__}, with the flags of WSClean version 3.7")
        if line["tells"] == "help":
            click.echo("\n".join(_help_lines()))
        return
    from pfb_faceted.cli.display import Manner, showing_progress
    from pfb_faceted.commands.as_wsclean import as_wsclean

    manner = Manner(bool(line["is_quiet"]), bool(line["logs_time"]), in_wscleans_words)
    try:
        with showing_progress(manner) as progress:
            as_wsclean(line, progress)
    except PfbFacetedError as error:
        raise type(error)(in_wscleans_words(str(error))) from error


def flag_groups(treatment: str) -> Iterator[tuple[str, list[Flag]]]:
    """Yield the flags that are so treated, in groups that share their `ours`."""
    flags = (flag for flag in FLAGS.values() if flag.treatment == treatment)
    for ours, group in groupby(flags, lambda flag: flag.ours):
        yield ours, list(group)


def _help_lines() -> Iterator[str]:
    yield "\nUsage: pfb-wsclean [flags] MS [MS ...]\n\nTaken, and the same in pfb-faceted:"
    for ours, flags in flag_groups("taken"):
        yield from (f"  {flag.usage:<36}{ours}" for flag in flags)
    for title, treatment in (("Accepted, and not needed:", "unneeded"), ("Refused:", "refused")):
        names = " ".join(f"-{flag.name}" for _, flags in flag_groups(treatment) for flag in flags)
        yield f"\n{title}"
        yield textwrap.indent(textwrap.fill(names, 96, break_on_hyphens=False), "  ")
