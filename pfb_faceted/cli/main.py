"""The entry point: every mistake ends as one line and exit code 2."""

import gc
import os
import signal
import sys
import time
from collections.abc import Callable, Sequence
from contextlib import nullcontext, redirect_stdout

import click

from pfb_faceted.cli.commands import SUBCOMMANDS, cli
from pfb_faceted.cli.streams import protect_streams
from pfb_faceted.core.errors import OptionError, message_and_exit_code
from pfb_faceted.parallel.launch import launched_as, world
from pfb_faceted.settings.options import flag_of
from pfb_faceted.settings.wsclean_line import flag_named, our_answer

Dispatch = Callable[[Sequence[str]], None]


def _dispatch(arguments: Sequence[str]) -> None:
    try:
        cli.main(list(arguments) or ["--help"], "pfb-faceted", standalone_mode=False)
    except click.UsageError as error:
        command = error.ctx.command_path if error.ctx else "pfb-faceted"
        if isinstance(error, click.NoSuchOption):
            _answer_wscleans_flag(arguments, error.option_name)
        raise OptionError(f"{error.format_message()} See '{command} --help'.") from error
    except click.Abort:
        raise KeyboardInterrupt from None


def _answer_wscleans_flag(arguments: Sequence[str], unknown: str) -> None:
    """Raise if an unknown option is a flag of WSClean's, and no option of another subcommand."""
    is_long = unknown.startswith("--")
    # click names only one letter of a flag with one dash.
    words = [unknown] if is_long else [word for word in arguments if not word.startswith("--")]
    flag = next(filter(None, map(flag_named, words)), None)
    ours = {flag_of(option.name) for each in SUBCOMMANDS for option in each.options}
    if flag and unknown not in ours:
        raise OptionError(our_answer(flag))


def run(arguments: Sequence[str], dispatch: Dispatch = _dispatch) -> int:
    """Run a command line and return its exit code."""
    rank, size = launched_as()
    try:
        with world().guard() if size > 1 else nullcontext():
            with redirect_stdout(None) if rank else nullcontext():
                dispatch(arguments)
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


def main(arguments: Sequence[str] | None = None, dispatch: Dispatch = _dispatch) -> None:
    """Run the command line, by default that of `sys.argv`, and exit with its code."""
    protect_streams()
    # Before numpy loads: BLAS would start a spinning thread for each core, and is not needed.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Until there is a solve to checkpoint, SIGTERM acts as Ctrl-C, which removes partial outputs.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    # The imports make a million long-lived objects. At its default threshold, the garbage
    # collector spends a second scanning them again and again.
    gc.set_threshold(100_000)
    code = run(sys.argv[1:] if arguments is None else arguments, dispatch)
    gc.freeze()
    sys.exit(code)
