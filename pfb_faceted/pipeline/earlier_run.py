"""What an earlier run has left under a prefix: whether it is this run, and which files are its own.

Its summary says what it wrote. A file of such a name that another program has made is left alone.
"""

import json
from collections.abc import Callable
from dataclasses import asdict, fields
from pathlib import Path
from typing import Any

from pfb_faceted.io.files.staging import Outputs
from pfb_faceted.io.images.catalogue_writer import SOURCE_TABLE
from pfb_faceted.io.images.run_files import stored_summary
from pfb_faceted.io.images.source_list import SOURCE_LIST
from pfb_faceted.pipeline.image_names import (
    ALL_KINDS,
    DIRTY_KINDS,
    LINE_KINDS,
    image_suffixes,
    line_suffix,
    slope_suffix,
)
from pfb_faceted.pipeline.run_summary import COMPARISON, SUMMARY
from pfb_faceted.settings import Checkpointing
from pfb_faceted.settings.options import Settings

GAINS = ".dde"
REPORT_PAGE = ".html"
# Options that change no output.
_HOW = {
    *("output_filename", "overwrite", "nthreads", "max_memory", "scratch"),
    *("facet_workers", "data_workers", *(each.name for each in fields(Checkpointing))),
}
# What the start of a file holds if we wrote it, by the end of its name.
_SIGNS = {
    ".fits": b"ORIGIN  = 'pfb-faceted",
    COMPARISON: b'"imagers"',
    REPORT_PAGE: b"default-src 'none'; img-src data:;",
}


def image_kinds(command: str, *, has_beam: bool) -> tuple[str, ...]:
    """Return the kinds of image that an imaging command writes."""
    if command == "dirty":
        return DIRTY_KINDS + ("beam",) * has_beam
    return ALL_KINDS + ("beam", "image-pb") * has_beam


def run_suffixes(command: str, nband: int, settings: dict[str, Any]) -> list[str]:
    """Return the endings of all that an imaging command writes. The summary's is the last."""
    kinds = image_kinds(command, has_beam=bool(settings.get("beam")))
    pol = settings.get("pol", "I")
    suffixes = image_suffixes(nband, kinds, pol)
    # A summary without the option is from a release that always solved the whole cube.
    is_whole = settings.get("whole_cube", True) or settings.get("solver") != "primal-dual"
    if command == "muffin" and not is_whole:
        suffixes += [line_suffix(kind) for kind in LINE_KINDS if kind in kinds]
        suffixes += [] if settings.get("dirty") else [SOURCE_LIST, SOURCE_TABLE]
    if settings.get("mds"):
        suffixes.append(".mds")
    if command in ("hypersara", "sara", "calibrate"):
        suffixes += [*(slope_suffix(stokes, pol) for stokes in pol), SOURCE_LIST, SOURCE_TABLE]
    if command == "calibrate":
        suffixes.append(GAINS)
    return [*suffixes, SUMMARY]


def written_by(summary: dict[str, Any]) -> list[str]:
    """Return the endings of an imaging run's files; none for a summary that is not one's."""
    try:
        nband = summary["plan"]["nband"]
        return list(
            summary.get("files") or run_suffixes(summary["command"], nband, summary["settings"])
        )
    except (LookupError, TypeError, AttributeError):
        return []


def finished_summary(prefix: Path, command: str, settings: Settings) -> dict[str, Any] | None:
    """Return the earlier run's summary, if it had the same command and options."""
    summary = stored_summary(str(prefix))
    if not written_by(summary) or summary.get("command") != command:
        return None
    defaults = {each.name: each.default for each in fields(settings)}
    pairs = (
        (value, summary["settings"].get(name, defaults[name]))
        for name, value in asdict(settings).items()
        if name not in _HOW
    )
    return summary if all(json.dumps(now) == json.dumps(then) for now, then in pairs) else None


def superseded_by(outputs: Outputs, settings: Settings) -> Callable[[], list[str]]:
    """Return what lists the earlier run's files, but for any that the settings name as inputs."""

    def suffixes() -> list[str]:
        if not (written := written_by(stored_summary(str(outputs.prefix)))):
            return []
        inputs = _paths_in(settings)
        return [
            suffix
            for suffix in (*written, COMPARISON, REPORT_PAGE)
            if is_ours(path := Path(f"{outputs.prefix}{suffix}"))
            and path.parent == outputs.prefix.parent
            and not any(each.is_relative_to(path.resolve()) for each in inputs)
        ]

    return suffixes


def _paths_in(settings: Settings) -> list[Path]:
    values = (each if isinstance(each, tuple) else (each,) for each in asdict(settings).values())
    return [Path(item).resolve() for each in values for item in each if isinstance(item, str)]


def is_ours(path: Path) -> bool:
    """Tell whether there is such an output, and no other program has replaced it."""
    sign = next((sign for ending, sign in _SIGNS.items() if path.name.endswith(ending)), None)
    if sign is None:
        return path.exists()
    try:
        with path.open("rb") as file:
            return sign in file.read(2**14)
    except OSError:
        return False
