"""Channels, timesteps and times, as CASA's selections write them.

Each parser raises ValueError for text that is not in its syntax.
"""

import re
from dataclasses import dataclass
from datetime import datetime, timedelta

import numpy as np
from numpy.typing import NDArray

from pfb_faceted.core.geometry import Float64Array
from pfb_faceted.core.units import quantity

_MOMENT = re.compile(
    r"(?:(?:(?:(\d{4})[/-])?(\d\d?)[/-])?(\d\d?)[/t ])?(\d\d?):(\d\d?)(?::(\d\d?(?:\.\d*)?)?)?"
)
_MJD_ZERO = datetime(1858, 11, 17)
# Listings cut a time to a tenth of a second.
_ROUNDING = 0.1


def index_ranges(text: str) -> list[slice]:
    """Return the ranges of text such as `5~60;70`, `*^2` or `1~^2`. Both ends are included."""
    ranges = []
    for word in re.split("[;,]", text.replace(" ", "")):
        found = re.fullmatch(r"(?:\*|(\d+)(~(\d*))?)(?:\^(\d+))?", word)
        if not found:
            raise ValueError
        first = int(found[1] or 0)
        last = found[3] if found[2] else found[1]
        stop = int(last) + 1 if last else None
        step = int(found[4] or 1)
        if step < 1 or (stop is not None and stop <= first):
            raise ValueError
        ranges.append(slice(first, stop, step))
    return ranges


def index_mask(ranges: list[slice], count: int) -> NDArray[np.bool_]:
    """Return which of `count` indices lie in any of the ranges."""
    mask = np.zeros(count, bool)
    for each in ranges:
        mask[each] = True
    return mask


def ranges_text(indices: NDArray[np.integer]) -> str:
    """Return the text from which `index_ranges` gives some ascending indices."""
    steps = np.unique(np.diff(indices))
    if len(steps) == 1 and steps[0] > 1:
        return f"{indices[0]}~{indices[-1]}^{steps[0]}"
    runs = np.split(indices, np.flatnonzero(np.diff(indices) > 1) + 1)
    return ",".join(f"{run[0]}~{run[-1]}" for run in runs)


@dataclass(frozen=True)
class Channels:
    """One item of a selection of spectral windows, such as `2`, `0~3:5~60` or `*:1.4~1.5GHz`.

    Attributes:
        windows: the numbers of the spectral windows.
        indices: the ranges of channels that are given by number.
        spans: those that are given by their lowest and highest frequency, in Hz.
    """

    windows: slice
    indices: list[slice]
    spans: list[tuple[float, float]]

    @classmethod
    def parse(cls, text: str) -> "Channels":
        windows, colon, channels = text.lower().partition(":")
        (numbers,) = index_ranges(windows)
        indices = []
        spans = []
        for word in channels.split(";") if colon else "*":
            found = re.fullmatch(r"\d[^~]*~\d[^~]*?([a-z]*hz)", word)
            if not found:
                indices += index_ranges(word)
                continue
            ends = [quantity(end, "Hz", bare=found[1]) for end in word.split("~")]
            spans.append((min(ends), max(ends)))
        return cls(numbers, indices, spans)

    def has_window(self, number: int) -> bool:
        return number in range(number + 1)[self.windows]

    def mask(self, frequency: Float64Array) -> NDArray[np.bool_]:
        """Return which of a spectral window's (channel,) frequencies, in Hz, are chosen."""
        mask = index_mask(self.indices, len(frequency))
        for low, high in self.spans:
            mask |= (frequency >= low) & (frequency <= high)
        return mask


def time_mask(text: str, times: Float64Array) -> NDArray[np.bool_]:
    """Return which of some ascending times, in seconds since MJD 0, a time range selects.

    The ranges are `T0~T1`, `T0+hh:mm:ss`, `<T`, `>T`, or `T` for one integration, with commas
    between them. A time without a date is on the first day of `times`; T1 is then on that of T0.
    Two fields are hours and minutes. casacore takes them so only with a colon after them.
    """
    mask = np.zeros(len(times), bool)
    start = float(times[0])
    slack = float(np.diff(times).min(initial=4 * _ROUNDING)) / 4
    for word in (each.strip().lower() for each in text.split(",")):
        if word.startswith(("<", ">")):
            sign = 1 if word[0] == ">" else -1
            mask |= sign * (times - _seconds(word[1:], start)) >= -slack
            continue
        first, mark, last = word.partition("+" if "+" in word else "~")
        low = _seconds(first, start)
        if not mark:
            step = np.median(np.diff(times)) if len(times) > 1 else 1.0
            distances = np.abs(times - low)
            mask[distances.argmin()] |= distances.min() <= step / 2 + slack
            continue
        high = low + _seconds(last, 0) if mark == "+" else _seconds(last, low)
        if high < low and not re.search("[/-]", last):
            high += 86400
        if high < low:
            raise ValueError
        mask |= (times >= low - slack) & (times <= high + slack)
    return mask


def _seconds(text: str, nearby: float) -> float:
    """Return a time in seconds since MJD 0. What it lacks of a date is that of `nearby`."""
    found = _MOMENT.fullmatch(text.strip())
    if not found:
        raise ValueError
    usual = _MJD_ZERO + timedelta(seconds=nearby)
    day = datetime(
        int(found[1] or usual.year), int(found[2] or usual.month), int(found[3] or usual.day)
    )
    hours = int(found[4])
    minutes = int(found[5])
    seconds = float(found[6] or 0)
    if minutes >= 60 or seconds > 60:
        raise ValueError
    return (day - _MJD_ZERO).total_seconds() + 3600 * hours + 60 * minutes + seconds


def time_text(seconds: float, decimals: int = 1) -> str:
    """Return a time in seconds since MJD 0 as CASA writes it: 2020/01/31/23:59:59.9."""
    moment = _MJD_ZERO + timedelta(seconds=round(seconds, decimals))
    return f"{moment:%Y/%m/%d/%H:%M:%S.%f}"[: 20 + decimals].rstrip(".")
