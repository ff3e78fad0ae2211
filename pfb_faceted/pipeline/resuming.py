"""Whether a checkpoint belongs to the run that would resume it."""

import zlib
from dataclasses import asdict, fields
from typing import Any

import numpy as np

from pfb_faceted.core.errors import OptionError
from pfb_faceted.io.files.checkpoint import Manifest, Stored
from pfb_faceted.planning.plan import Plan
from pfb_faceted.settings import Checkpointing, Deconvolving
from pfb_faceted.settings.options import flag_of
from pfb_faceted.solvers.problem import StartAndMask

# Options that are not compared on resuming. Most leave the model as it is; those that name the data
# are covered by the visibilities' checksums.
_UNCOMPARED = {
    "ms",
    "output_filename",
    "overwrite",
    "nthreads",
    "facet_workers",
    "data_workers",
    "weighting",
    "robustness",
    "taper",
    "beam_cut",
    "restoring_beam",
    "circular_beam",
    "mf_weighting",
    "rank_filter",
    "tukey_tapers",
    "full_source_list",
    "model_column",
    "mds",
    "gain_table",
    "dirty",
    "psf",
    "max_memory",
    "scratch",
    "rest_frequency",
    *(each.name for each in fields(Checkpointing)),
}


def identity_of(
    command: str, settings: Deconvolving, plan: Plan, start_and_mask: StartAndMask
) -> Manifest:
    """Return the settings on which the model depends, as JSON values."""
    planned = {name: value for name, value in plan.describe().items() if name != "samples"}
    chosen = {name: value for name, value in asdict(settings).items() if name not in _UNCOMPARED}
    if start_and_mask.mask:
        checksum = 0
        for band in range(len(plan.bands)):
            checksum = zlib.crc32(np.packbits(start_and_mask.mask(band)).tobytes(), checksum)
        chosen["mask"] = f"whose checksum is {checksum:08x}"
    values = {"command": command} | chosen | planned
    return {name: list(v) if isinstance(v, tuple) else v for name, v in values.items()}


def check_settings(stored: Stored, now: Manifest, settings: Deconvolving) -> None:
    """Refuse a checkpoint whose settings are not `now`, which is from `identity_of`."""
    # A setting that is newer than the checkpoint had its default.
    then = {each.name: each.default for each in fields(settings)} | stored.manifest["settings"]
    if then["command"] != now["command"]:
        raise _refusal(stored, f"{then['command']}, not {now['command']}")
    shown = ((flag_of(name), _shown(then.get(name)), _shown(now[name])) for name in now)
    if differences := [f"{flag} {old}, not {new}" for flag, old, new in shown if old != new]:
        raise _refusal(stored, ", and ".join(differences))


def check_data(stored: Stored, data: list[Manifest]) -> None:
    """Refuse a checkpoint unless `data` is its manifest's entry of that name."""
    for then, now in zip(stored.manifest["data"], data, strict=True):
        where = f"in band {now['band']}"
        if then["samples"] != now["samples"]:
            counts = f"{then['samples']:,} visibilities {where}, not {now['samples']:,}"
            raise _refusal(stored, f"other data: {counts}")
        if then != now:
            raise _refusal(stored, f"other data: values, weights or UVW {where}")


def _shown(value: Any) -> str:
    """Return an option's value as it would be typed, so that lists and tuples compare equal."""
    if value is None:
        return "unset"
    items = value if isinstance(value, list | tuple) else [value]
    words = [_shown(item) if isinstance(item, list | tuple) else str(item) for item in items]
    return " ".join(words) or "unset"


def _refusal(stored: Stored, difference: str) -> OptionError:
    return OptionError(
        f"{stored.folder} was made with {difference}; repeat that, or start afresh with"
        " --overwrite and without --resume."
    )
