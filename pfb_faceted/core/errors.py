"""Errors that the user can put right. Each message is one line with a cause and a remedy."""

import errno


class PfbFacetedError(Exception):
    """Base of all the errors that the command line turns into exit code 2."""


class OptionError(PfbFacetedError):
    """A setting is malformed, out of range or at odds with the data."""


class InputError(PfbFacetedError):
    """An input file is missing, unreadable or holds nothing usable."""


class OutputError(PfbFacetedError):
    """An output exists already or cannot be written."""


class StoppedError(PfbFacetedError):
    """The run was asked to stop, and has saved a checkpoint."""


# Exit codes.
REFUSED = 2
STOPPED = 75
INTERRUPTED = 130


def remedy_for(error: OSError, option: str = "") -> str:
    """Return what mends a failed write.

    Args:
        option: the one that names the place, if the user can choose another.
    """
    remedies = {
        errno.ENOSPC: "free some space",
        errno.EDQUOT: "free some space under your quota",
        errno.EFBIG: "raise the limit on a file's size (ulimit -f)",
        errno.EACCES: "get permission to write there",
        errno.EPERM: "get permission to write there",
        errno.EROFS: "mount the file system for writing",
        errno.ENOENT: "create the folder",
        errno.ENOTDIR: "move the file that stands in place of a folder",
        errno.EEXIST: "move the file that stands in place of a folder",
        errno.EISDIR: "move the folder that stands in place of a file",
        errno.ENAMETOOLONG: "shorten the name",
    }
    if error.errno in (errno.EMFILE, errno.ENFILE):
        return "raise the limit on open files (ulimit -n)"
    if error.errno == errno.ENOMEM:
        return "lower --max-memory, or raise the limit on memory (ulimit -v)"
    remedy = remedies.get(error.errno or 0, "check that the disk or its server is sound")
    return f"{remedy}, or change {option}" if option else remedy


def check_format(store: object, version: int, latest: int) -> None:
    """Refuse a store whose format is newer than the latest that this release reads."""
    if version > latest:
        raise InputError(
            f"{store} has format {version}, from a later release; upgrade pfb-faceted."
        )


def message_and_exit_code(error: BaseException) -> tuple[str, int] | None:
    """Return the line and the exit code for an error, or None if it is a fault of the program."""
    if isinstance(error, StoppedError):
        return printable(str(error)), STOPPED
    if isinstance(error, PfbFacetedError):
        return f"Error: {printable(str(error))}", REFUSED
    if isinstance(error, MemoryError):
        return "Error: Out of memory; lower --nx, --ny or --nband, or select fewer data.", REFUSED
    if isinstance(error, KeyboardInterrupt):
        return "Error: Interrupted.", INTERRUPTED
    return None


def printable(text: str) -> str:
    """Return one line in which control characters are spelled out, so a terminal obeys none."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)
