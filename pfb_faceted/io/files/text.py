"""Reading small text files as editors and spreadsheets save them."""

import codecs
from pathlib import Path

from pfb_faceted.core.errors import InputError

MOST_BYTES = 2**20


def read_text(path: str, what: str) -> str:
    """Return a file in UTF-8, UTF-16 or Windows-1252, with any line ending.

    Args:
        what: the file that is wanted, as it ends an error message: "give {what}."
    """
    try:
        with Path(path).open("rb") as file:
            raw = file.read(MOST_BYTES + 1)
    except OSError as error:
        raise InputError(f"Cannot read {path} ({error.strerror}); give {what}.") from error
    if len(raw) > MOST_BYTES:
        raise InputError(f"{path} is over the limit of {MOST_BYTES >> 20} MiB; give {what}.")
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encodings = ["utf-16"]
    elif b"\0" in raw:
        encodings = ["utf-16-be" if raw[0] == 0 else "utf-16-le"]
    else:
        encodings = ["utf-8-sig", "cp1252"]
    for encoding in encodings:
        try:
            return raw.decode(encoding).replace("\r\n", "\n").replace("\r", "\n")
        except UnicodeDecodeError:
            continue
    raise InputError(f"{path} is not text; give {what}.")
