"""Narrowing a Measurement Set's rows by time and by baseline."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from pfb_faceted.core.casa_syntax import index_mask, index_ranges, time_mask, time_text
from pfb_faceted.core.errors import OptionError
from pfb_faceted.io.ms.measurement_set import MeasurementSet
from pfb_faceted.io.ms.pfb_store import PfbStore
from pfb_faceted.io.ms.row_groups import RowGroup, row_groups

# Above any antenna's number.
_ANTENNAS = 2**16


@dataclass(frozen=True)
class RowSelection:
    """The texts of the options of the same names; None takes everything."""

    timerange: str | None = None
    timesteps: str | None = None
    antennas: str | None = None

    def __bool__(self) -> bool:
        return bool(self.timerange or self.timesteps or self.antennas)

    def check(self, measurement_sets: Sequence[MeasurementSet]) -> None:
        """Refuse a store, and an antenna that is nowhere, which casacore would pass over."""
        for ms in measurement_sets if self else ():
            if isinstance(ms, PfbStore):
                raise OptionError(
                    f"{ms.name} names no antennas or times; select them from the Measurement Set."
                )
        if not self.antennas or "/" in self.antennas:
            return
        names = [name for ms in measurement_sets for name in ms.antenna_names]
        count = max(len(ms.antenna_names) for ms in measurement_sets)
        for word in re.split(r"[\s,;&!()]+", self.antennas):
            is_name = re.fullmatch(r"[A-Za-z][\w+-]*|\d+", word)
            if is_name and word not in names and not (word.isdecimal() and int(word) < count):
                known = ", ".join(dict.fromkeys(names)) or "none"
                raise OptionError(f"There is no antenna {word}; give --antennas some of {known}.")

    def time_mask(self, ms: MeasurementSet) -> NDArray[np.bool_]:
        """Return which of `ms.timesteps` are selected."""
        mask = np.ones(len(ms.timesteps), bool)
        if self.timesteps:
            mask &= index_mask(index_ranges(self.timesteps), len(mask))
        if self.timerange and len(mask):
            try:
                mask &= time_mask(self.timerange, ms.timesteps)
            except (ValueError, OverflowError):
                raise OptionError(
                    f"--timerange cannot be {self.timerange!r}; {ms.name} has {times_of([ms])}."
                ) from None
        return mask

    def groups(self, ms: MeasurementSet) -> list[RowGroup]:
        """Return those of the selected rows."""
        if not (self and ms.groups):
            return ms.groups
        conditions = []
        if self.timerange or self.timesteps:
            conditions.append(_time_condition(ms, self.time_mask(ms)))
        if self.antennas:
            conditions.append(_baseline_condition(ms, self.antennas))
        with ms.table() as table:
            return row_groups(table, " AND ".join(conditions))


def times_of(measurement_sets: Sequence[MeasurementSet]) -> str:
    """Return the span of their times and their timesteps, as the options take them."""
    times = np.concatenate([ms.timesteps for ms in measurement_sets])
    last = max(len(ms.timesteps) for ms in measurement_sets) - 1
    return f"times {time_text(times.min())}~{time_text(times.max())}, in timesteps 0~{last}"


def _time_condition(ms: MeasurementSet, mask: NDArray[np.bool_]) -> str:
    if not mask.any():
        return "F"
    times = ms.timesteps
    # Each limit lies between two timesteps, so that no rounding of its text matters.
    limits = np.r_[times[0] - 1, (times[1:] + times[:-1]) / 2, times[-1] + 1]
    pairs = limits[np.flatnonzero(np.diff(mask, prepend=False, append=False))].reshape(-1, 2)
    return f"TIME IN [{', '.join(f'{low:.7f}=:={high:.7f}' for low, high in pairs)}]"


def _baseline_condition(ms: MeasurementSet, text: str) -> str:
    """casacore's parser judges one row of each baseline."""
    key = f"ANTENNA1 * {_ANTENNAS} + ANTENNA2"
    query = "SELECT GFIRST(ROWNR()) AS FIRST FROM $1 GROUPBY ANTENNA1, ANTENNA2"
    # The option admits no quote, so the text cannot leave its string.
    assert not set(text) & set("'\"$\\")
    rows = np.sort(ms.select(query)["FIRST"])
    with ms.table() as table:
        try:
            with table.selectrows(rows) as some, some.query(f"mscal.baseline('{text}')") as chosen:
                keys = chosen.calc(key).astype(int).tolist() if chosen.nrows() else []
        except RuntimeError:
            raise OptionError(
                f"--antennas cannot be {text!r} for {ms.name}; give CASA's syntax, as in 0~9&,"
                " !ea05, ea01&ea02 or >200m."
            ) from None
    return f"{key} IN {keys}" if keys else "F"
