"""The entry point: every mistake ends as one line and exit code 2."""

import gc
import os
import signal
import sys
import time
from collections.abc import Sequence
from contextlib import nullcontext, redirect_stdout

import click

from pfb_faceted.cli.commands import cli
from pfb_faceted.cli.streams import protect_streams
from pfb_faceted.core.errors import OptionError, message_and_exit_code
from pfb_faceted.parallel.launch import launched_as, world


def run(arguments: Sequence[str]) -> int:
    """Run a command line and return its exit code."""
    rank, size = launched_as()
    try:
        with world().guard() if size > 1 else nullcontext():
            with redirect_stdout(None) if rank else nullcontext():
                _dispatch(arguments)
            if size > 1:
                world().barrier()
    except BaseException as error:
        ending = message_and_exit_code(error)
        if ending is None:
            raise
        message, exit_code = ending
        if rank:
            # Only a failure to start MPI gets here. The launcher kills every rank once one has
            # exited, so give the root rank time to print the error.
            time.sleep(1)
        else:
            click.echo(message, err=True)
        return exit_code
    return 0


def _dispatch(arguments: Sequence[str]) -> None:
    try:
        cli.main(list(arguments) or ["--help"], "pfb-faceted", standalone_mode=False)
    except click.UsageError as error:
        command = error.ctx.command_path if error.ctx else "pfb-faceted"
        raise OptionError(f"{error.format_message()} See '{command} --help'.") from error
    except click.Abort:
        raise KeyboardInterrupt from None


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command line, by default that of `sys.argv`, and exit with its code."""
    protect_streams()
    # Before numpy loads: BLAS would start a spinning thread for each core, and is not needed.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Until there is a solve to checkpoint, SIGTERM acts as Ctrl-C, which removes partial outputs.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    # The imports make a million long-lived objects. At its default threshold, the garbage
    # collector spends a second scanning them again and again.
    gc.set_threshold(100_000)
    code = run(sys.argv[1:] if arguments is None else arguments)
    gc.freeze()
    sys.exit(code)
