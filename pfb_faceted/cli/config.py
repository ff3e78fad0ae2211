"""What one configuration file says to one subcommand."""

import logging
import os
from collections.abc import Mapping
from dataclasses import fields
from typing import Any

from pfb_faceted.io.files.config import read_config
from pfb_faceted.settings.options import Kind, Settings, flag_of

log = logging.getLogger(__name__)

# Each of these sets the bands, so it replaces the others where they are set more generally.
_BANDS = {"nband", "band_edges", "channels_per_band"}


def settings_in(
    path: str, command: str, every: Mapping[str, type[Settings]], given: Mapping[str, Any]
) -> dict[str, Any]:
    """Return the file's values for a subcommand, without those that are meant for others.

    Args:
        every: the settings of each subcommand, by its name.
        given: the options on the command line.
    """
    kinds = {
        name: {each.name: each.metadata["kind"] for each in fields(settings)}
        for name, settings in every.items()
    }
    path = path if os.path.lexists(path) else os.path.expanduser(path)
    shared, sections = read_config(path, kinds)
    values = {}
    for name, value in shared.items():
        if name not in kinds[command]:
            continue
        # A few names mean different things to different subcommands, as --beam does.
        meant = [other for other, own in kinds.items() if name in own and _fits(own[name], value)]
        if value is not None and meant and command not in meant:
            log.info("The %s of %s is that of %s, and is left out.", flag_of(name), path, meant[0])
        else:
            values[name] = value
    section = sections.get(command, {})
    if command == "predict" and (values | section | dict(given)).get("mode") in (None, "replace"):
        values.pop("data_column", None)
    values = _without_bands(values, section) | section
    return _without_bands(values, given)


def _without_bands(values: dict[str, Any], nearer: Mapping[str, Any]) -> dict[str, Any]:
    if not _BANDS & nearer.keys():
        return values
    return {name: value for name, value in values.items() if name not in _BANDS}


def _fits(kind: Kind, value: Any) -> bool:
    try:
        kind.read(value)
    except (ValueError, TypeError, OverflowError):
        return False
    return True
