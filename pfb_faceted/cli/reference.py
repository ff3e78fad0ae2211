"""Prints docs/options.md."""

from collections import defaultdict
from collections.abc import Iterator

from pfb_faceted.cli.commands import SUBCOMMANDS, help_of
from pfb_faceted.settings.options import flag_of

_INTRODUCTION = """\
# Options

`make docs` generates this page from the settings' declarations.

Every subcommand also takes `--config FILE.yml`: a flat YAML mapping of the names below, without
their dashes, of at most 1 MiB. Options on the command line win. One file serves all the
subcommands: each takes the names that it has, and then those under its own name.

```yaml
ms: [a.ms, c.ms]
output-filename: out/obs
cell-size: 0.3asec
facets: [2, 2]
dirty:
  weighting: natural
```

| Subcommand | Does |
|---|---|"""


def reference_lines() -> Iterator[str]:
    """Yield the page, with each option once, under the subcommands that share it."""
    yield _INTRODUCTION
    subcommands_of_row: dict[str, list[str]] = defaultdict(list)
    for subcommand in SUBCOMMANDS:
        yield f"| `{subcommand.name}` | {subcommand.help} |"
        for setting in subcommand.options:
            usage = f"{flag_of(setting.name)} {setting.metadata['kind'].metavar}".strip()
            prefix = "Expert. " if setting.metadata["expert"] else ""
            text = prefix + help_of(setting)
            cells = (cell.replace("|", "\\|") for cell in (f"`{usage}`", text))
            row = f"| {' | '.join(cells)} |"
            subcommands_of_row[row].append(f"`{subcommand.name}`")
    sections: dict[str, list[str]] = defaultdict(list)
    for row, names in subcommands_of_row.items():
        sections[", ".join(names)].append(row)
    for title, rows in sections.items():
        yield from ("", f"## {title}", "", "| Option | Meaning |", "|---|---|", *rows)


if __name__ == "__main__":
    print("\n".join(reference_lines()))
