"""Opening zarr groups as local folders of plain arrays, and nothing else."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from pfb_faceted.core.errors import InputError


def open_group(path: Path, mode: str = "r") -> Any:
    """Open a zarr group. One with pickled arrays is refused, since unpickling runs code."""
    import zarr

    for description in path.glob("*/.zarray"):
        array = json.loads(description.read_text())
        codecs = [array["compressor"] or {}, *(array["filters"] or [])]
        if any(codec.get("id") == "pickle" for codec in codecs):
            raise ValueError(f"{description.parent.name} is pickled")
    return zarr.open_group(zarr.DirectoryStore(str(path)), mode=mode)


@contextmanager
def reading(name: object, remedy: str) -> Iterator[None]:
    """Turn whatever a damaged or foreign store raises into one line."""
    try:
        yield
    except (OSError, ValueError, LookupError, TypeError, RuntimeError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else " ".join(str(error).split())
        raise InputError(f"{name} cannot be read ({cause[:200]}); {remedy}.") from error
