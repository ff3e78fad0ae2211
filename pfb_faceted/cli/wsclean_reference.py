"""Rewrites the tables of flags in docs/wsclean.md."""

import re
import sys
from collections.abc import Iterator
from pathlib import Path

from pfb_faceted.cli.wsclean import flag_groups

_START = "<!-- `make docs` generates these tables from settings/wsclean_flags.py. -->\n"
_END = "<!-- The end of the generated tables. -->\n"


def _table_lines() -> Iterator[str]:
    yield from ("| Taken | With `pfb-faceted` |", "|---|---|")
    for ours, flags in flag_groups("taken"):
        yield f"| {', '.join(f'`{flag.usage}`' for flag in flags)} | {_marked(ours)} |"
    for heading, treatment in (
        ("Accepted, not needed | For", "unneeded"),
        ("Refused | Remedy", "refused"),
    ):
        yield from ("", f"| {heading} |", "|---|---|")
        for ours, flags in flag_groups(treatment):
            yield f"| {' '.join(f'`-{flag.name}`' for flag in flags)} | {_marked(ours)} |"


def _marked(text: str) -> str:
    """Return text with its options, and the values after them, as code."""
    return re.sub(r"(?<![\w-])--?[a-z-]+(?: (?:--[a-z-]+|on|[A-Z\d'][^\s,]*))*", r"`\g<0>`", text)


def with_tables(page: str) -> str:
    """Return the page with its tables up to date."""
    before, _, rest = page.partition(_START)
    _, _, after = rest.partition(_END)
    return before + _START + "\n" + "\n".join(_table_lines()) + "\n\n" + _END + after


if __name__ == "__main__":
    path = Path(sys.argv[1])
    path.write_text(with_tables(path.read_text()))
