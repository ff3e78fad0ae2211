"""The command line that gives some settings."""

import shlex
from dataclasses import fields

from pfb_faceted.settings.options import Settings, flag_of


def command_line(command: str, settings: Settings) -> list[str]:
    """Return the words of a subcommand with each option that is not at its default."""
    words = ["pfb-faceted", command]
    for each in fields(settings):
        value = getattr(settings, each.name)
        kind = each.metadata["kind"]
        if value == each.default:
            continue
        for item in value if kind.repeatable else [value]:
            words.append(flag_of(each.name))
            if kind.words > 1:
                words += map(_word, item)
            elif kind.words:
                words.append(",".join(map(_word, item)) if isinstance(item, tuple) else _word(item))
    return words


def command_text(command: str, settings: Settings) -> str:
    """Return `command_line` as a shell takes it."""
    return shlex.join(command_line(command, settings))


def _word(value: object) -> str:
    return str(value).removesuffix(".0") if isinstance(value, float) else str(value)
