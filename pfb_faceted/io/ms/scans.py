"""Telling apart the scans of one Measurement Set that have the same number.

Concatenation repeats numbers, and some telescopes give all rows one. So a scan is a run of times
with one SCAN_NUMBER and one OBSERVATION_ID. Its key is its number, plus `REPEAT` for each earlier
scan that has that number.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from pfb_faceted.io.ms.row_groups import selected

REPEAT = 2**32
# A scan ends at a gap of so many of the usual steps between integrations, and so many seconds.
_GAP_STEPS = 10
_GAP_SECONDS = 600


def number_and_repeat(key: Any) -> tuple[Any, Any]:
    """Return the SCAN_NUMBER of one or more keys, and how many earlier scans have it too."""
    repeat = (key + REPEAT // 2) // REPEAT
    return key - repeat * REPEAT, repeat


class Scans:
    """The scans of a main table. Without one, each number is a scan."""

    def __init__(self, table: Any = None) -> None:
        # For each repeated number and each OBSERVATION_ID: its scans' first times, and their keys.
        self._repeats: dict[tuple[int, int], tuple[NDArray[Any], NDArray[np.int64]]] = {}
        if table is None or not table.nrows():
            return
        names = "SCAN_NUMBER, OBSERVATION_ID, TIME"
        columns = list(selected(table, f"SELECT {names} FROM $1 GROUPBY {names}").values())
        order = np.lexsort(columns[::-1])
        numbers, observations, times = (column[order] for column in columns)
        is_same = (np.diff(numbers) == 0) & (np.diff(observations) == 0)
        steps = np.diff(times)
        usual = np.median(steps[is_same]) if is_same.any() else 0
        is_first = np.r_[True, ~is_same | (steps > max(_GAP_STEPS * usual, _GAP_SECONDS))]
        self._find_repeats(numbers[is_first], observations[is_first], times[is_first])

    def _find_repeats(
        self, numbers: NDArray[Any], observations: NDArray[Any], starts: NDArray[Any]
    ) -> None:
        distinct, counts = np.unique(numbers, return_counts=True)
        for number in distinct[counts > 1].tolist():
            own = np.flatnonzero(numbers == number)
            own = own[np.argsort(starts[own], kind="stable")]
            keys = number + REPEAT * np.arange(len(own), dtype=np.int64)
            for observation in np.unique(observations[own]).tolist():
                is_its = observations[own] == observation
                self._repeats[number, observation] = starts[own][is_its], keys[is_its]

    @property
    def columns(self) -> list[str]:
        """Those that `keys` needs."""
        return ["SCAN_NUMBER", "TIME"] + ["OBSERVATION_ID"] * bool(self._repeats)

    def keys_of(self, number: int) -> list[int]:
        """Return the keys of the scans that have a number, in order of time."""
        own = [keys for (its, _), (_, keys) in self._repeats.items() if its == number]
        return sorted(np.concatenate(own).tolist()) if own else [number]

    def keys(self, chunk: dict[str, Any]) -> NDArray[np.int64]:
        """Return the (row,) keys of some rows' scans, given their `columns`."""
        keys = np.array(chunk["SCAN_NUMBER"], np.int64)
        for (number, observation), (starts, own_keys) in self._repeats.items():
            rows = (chunk["SCAN_NUMBER"] == number) & (chunk["OBSERVATION_ID"] == observation)
            keys[rows] = own_keys[np.searchsorted(starts, chunk["TIME"][rows], side="right") - 1]
        return keys
