"""The entry point: every mistake ends as one line and exit code 2."""

import os
import sys
from collections.abc import Sequence

import click

from pfb_faceted.cli.commands import cli
from pfb_faceted.errors import PfbFacetedError
from pfb_faceted.report.text import printable

REFUSED, INTERRUPTED = 2, 130


def run(arguments: Sequence[str]) -> int:
    """Run a command line and return its exit code."""
    try:
        cli.main(list(arguments) or ["--help"], "pfb-faceted", standalone_mode=False)
    except click.UsageError as error:
        command = error.ctx.command_path if error.ctx else "pfb-faceted"
        return _fail(f"{error.format_message()} See '{command} --help'.", REFUSED)
    except PfbFacetedError as error:
        return _fail(str(error), REFUSED)
    except MemoryError:
        return _fail("Out of memory; lower --nx, --ny or --nband, or select fewer data.", REFUSED)
    except click.Abort:
        return _fail("Interrupted.", INTERRUPTED)
    return 0


def _fail(message: str, code: int) -> int:
    click.echo(f"Error: {printable(message)}", err=True)
    return code


def main() -> None:
    # Before numpy loads: BLAS would start a spinning thread for each core, and is not needed.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    sys.exit(run(sys.argv[1:]))
