"""The kinds of value that select data: paths and patterns, and CASA's syntax."""

import glob
import os
import re
from dataclasses import replace
from typing import Any

from pfb_faceted.core.errors import InputError
from pfb_faceted.settings.options import NUMBERS, Kind, several, text

# The parsers are imported only when there is text for them, since they load NumPy.


def paths(expected: str, dtype: str = "str") -> Kind:
    """Paths, of which any that does not exist may be a shell's pattern."""
    plain = several(text("PATH", expected, dtype))

    def read(value: Any) -> tuple[str, ...]:
        found = []
        for path in plain.read(value):
            if os.path.lexists(path) or not re.search(r"[*?]|\[.+\]", path):
                found.append(path)
                continue
            matches = sorted(glob.glob(path))
            if not matches:
                raise InputError(f"Nothing matches {path}; check the pattern.")
            found += matches
        return tuple(found)

    return replace(plain, read=read)


def _windows(value: Any) -> tuple[int | str, ...]:
    """Return whole spectral windows as numbers, and those with channels as text."""
    items = value if isinstance(value, list | tuple | range) else [value]
    chosen: list[int | str] = []
    for word in ",".join(map(str, items)).split(","):
        if ":" not in word and "*" not in word:
            chosen += NUMBERS.read(word)
            continue
        from pfb_faceted.core.casa_syntax import Channels

        chosen.append(word.replace(" ", ""))
        Channels.parse(word.replace(" ", ""))
    return tuple(chosen)


def _joined(value: Any) -> str:
    """A configuration file may give a list in place of commas."""
    words = ",".join(map(str, value)) if isinstance(value, list | tuple) else str(value)
    if not words.strip():
        raise ValueError
    return words.strip()


def _timesteps(value: Any) -> str:
    from pfb_faceted.core.casa_syntax import index_ranges

    index_ranges(_joined(value))
    return _joined(value)


def _timerange(value: Any) -> str:
    if not re.fullmatch(r"[\d\s/:.,~+<>Tt-]+", _joined(value)):
        raise ValueError
    # In 09:10:00+10:00, CASA's users mean ten minutes, and others ten hours.
    if re.search(r":\d+:[\d.\s]*\+\s*\d+:[\d.]+\s*(,|$)", _joined(value)):
        raise ValueError
    return _joined(value)


def _antennas(value: Any) -> str:
    if not re.fullmatch(r"[\w\s,;&!~*?<>=@.+:/^|()\[\]{}-]+", _joined(value), re.ASCII):
        raise ValueError
    return " ".join(_joined(value).split())


WINDOWS = replace(
    NUMBERS, expected="numbers, ranges or channels, as in 0,2~5 or 0:5~60", read=_windows
)
TIMESTEPS = Kind("LIST", "ranges, as in 0~99 or *^2", _timesteps, "Union[int, str]")
TIMERANGE = Kind(
    "RANGE",
    "times in hours, minutes and seconds, as in 09:10:00~09:40:00, 09:10:00+00:30:00 or"
    " >2024/01/31/09:10:00",
    _timerange,
    "str",
)
ANTENNAS = Kind("LIST", "CASA's syntax, as in !ea05 or 0~9&", _antennas, "Union[int, str]")
