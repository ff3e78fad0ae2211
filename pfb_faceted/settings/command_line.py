"""The command line that gives some settings."""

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
                words += map(str, item)
            elif kind.words:
                words.append(",".join(map(str, item)) if isinstance(item, tuple) else str(item))
    return words
