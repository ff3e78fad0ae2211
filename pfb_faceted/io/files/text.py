"""Reading text files as editors and spreadsheets save them."""

import chardet

from pfb_faceted.core.errors import InputError

_ENCODINGS = ("ascii", "utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-16-le", "cp1252")


class LineError(Exception):
    """What is wrong with one line of a file, as a clause for the user."""


def decoded(raw: bytes) -> str | None:
    """Return UTF-8, UTF-16 or Windows-1252 with any line ending as text; None for anything else."""
    found = chardet.detect(raw, include_encodings=_ENCODINGS, max_bytes=len(raw) + 1)["encoding"]
    return found and raw.decode(found, "replace").replace("\r\n", "\n").replace("\r", "\n")


def read_text(path: str, what: str, most_bytes: int | None = 2**20) -> str:
    """Return a file's text.

    Args:
        what: the file that is wanted, as it ends an error message: "give {what}."
    """
    try:
        with open(path, "rb") as file:
            raw = file.read(most_bytes and most_bytes + 1)
    except OSError as error:
        raise InputError(f"Cannot read {path} ({error.strerror}); give {what}.") from error
    if most_bytes and len(raw) > most_bytes:
        raise InputError(f"{path} is over the limit of {most_bytes >> 20} MiB; give {what}.")
    if (text := decoded(raw)) is None:
        raise InputError(f"{path} is not text; give {what}.")
    return text
