"""Creating a Measurement Set of one field and one spectral window."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from casacore import tables

from pfb_faceted.core.geometry import Complex64Array, Float64Array, PhaseCentre
from pfb_faceted.core.stokes import JONES_ENTRIES
from pfb_faceted.io.ms.antennas import Antennas

# casacore's codes for a frequency frame and for the correlations.
_TOPOCENTRIC = 5
_CODES = {
    name: code for code, name in enumerate(("RR", "RL", "LR", "LL", "XX", "XY", "YX", "YY"), 5)
}
_SCAN_SECONDS = 600


@dataclass(frozen=True)
class ObservingSchedule:
    """What is observed.

    Attributes:
        times: (integration,) midpoints in seconds since MJD 0.
        interval: the length of an integration in seconds.
        frequency: (channel,) centres in Hz.
        channel_width: in Hz.
    """

    antennas: Antennas
    centre: PhaseCentre
    times: Float64Array
    interval: float
    frequency: Float64Array
    channel_width: float
    correlations: tuple[str, ...] = ("RR", "LL")

    @property
    def baselines(self) -> tuple[Any, Any]:
        """The first and second antenna of each row of an integration."""
        first, second = np.triu_indices(len(self.antennas.names), 1)
        return first, second


class MsWriter:
    """Appends integrations to a new MS; see `new_set`."""

    def __init__(self, table: Any, schedule: ObservingSchedule) -> None:
        self.table = table
        self.schedule = schedule

    def append(
        self, times: Float64Array, uvw: Float64Array, data: Complex64Array, sigma: float
    ) -> None:
        """Add a row for each baseline of each integration.

        Args:
            times: (integration,) in seconds since MJD 0.
            uvw: (row, 3) in metres, with the baseline varying fastest.
            data: (row, channel, correlation) complex64 visibilities in Jy.
            sigma: the noise in Jy of each real and each imaginary part.
        """
        first, second = self.schedule.baselines
        stamps = np.repeat(times, len(first))
        rows = len(uvw)
        _add_rows(
            self.table,
            UVW=uvw,
            DATA=data,
            FLAG=np.zeros(data.shape, bool),
            WEIGHT=np.full(data.shape[::2], sigma**-2),
            SIGMA=np.full(data.shape[::2], sigma),
            TIME=stamps,
            TIME_CENTROID=stamps,
            INTERVAL=np.full(rows, self.schedule.interval),
            EXPOSURE=np.full(rows, self.schedule.interval),
            ANTENNA1=np.tile(first, len(times)),
            ANTENNA2=np.tile(second, len(times)),
            SCAN_NUMBER=1 + ((stamps - self.schedule.times[0]) // _SCAN_SECONDS).astype(int),
            STATE_ID=np.full(rows, -1),
            PROCESSOR_ID=np.full(rows, -1),
        )


@contextmanager
def new_set(path: Path, schedule: ObservingSchedule) -> Iterator[MsWriter]:
    """Create an MS with its subtables filled, and yield the writer of its rows."""
    shape = [len(schedule.frequency), len(schedule.correlations)]
    columns = [
        tables.makearrcoldesc("DATA", 0j, shape=shape, valuetype="complex"),
        tables.makearrcoldesc("FLAG", False, shape=shape),
    ]
    with tempfile.TemporaryDirectory(prefix="pfb-faceted-") as scratch:
        # casacore would read `::`, `$` and `~` in the user's path as syntax.
        link = Path(scratch) / "folder"
        link.symlink_to(path.parent.absolute())
        plain = link / "new.ms"
        try:
            with tables.default_ms(str(plain), tables.maketabdesc(columns)) as table:
                table.putcolkeyword("UVW", "MEASINFO", {"type": "uvw", "Ref": "J2000"})
                for name, rows in _subtables(schedule).items():
                    with tables.table(str(plain / name), readonly=False, ack=False) as subtable:
                        _add_rows(subtable, **rows)
                yield MsWriter(table, schedule)
        except RuntimeError as error:
            raise OSError(" ".join(str(error).split())) from error
        plain.rename(path)


def _add_rows(table: Any, **columns: Any) -> None:
    start = table.nrows()
    count = len(next(iter(columns.values())))
    table.addrows(count)
    for name, values in columns.items():
        cells = np.asarray(values)
        if cells.dtype.kind == "U":
            table.putcol(
                name, {"shape": cells.shape, "array": cells.ravel().tolist()}, start, count
            )
        else:
            table.putcol(name, cells, start, count)


def _subtables(schedule: ObservingSchedule) -> dict[str, dict[str, Any]]:
    antennas = schedule.antennas
    times = schedule.times
    frequency = schedule.frequency
    names = schedule.correlations
    count = len(antennas.names)
    widths = np.full((1, len(frequency)), schedule.channel_width)
    direction = [[[schedule.centre.ra, schedule.centre.dec]]]
    span = [times[0] - schedule.interval / 2, times[-1] + schedule.interval / 2]
    return {
        "ANTENNA": {
            "NAME": antennas.names,
            "STATION": antennas.names,
            "POSITION": antennas.positions,
            "DISH_DIAMETER": antennas.diameters,
            "TYPE": ["GROUND-BASED"] * count,
            "MOUNT": ["ALT-AZ"] * count,
        },
        "FEED": {
            "ANTENNA_ID": np.arange(count),
            "SPECTRAL_WINDOW_ID": [-1] * count,
            "BEAM_ID": [-1] * count,
            "TIME": [np.mean(span)] * count,
            "INTERVAL": [np.ptp(span)] * count,
            "NUM_RECEPTORS": [2] * count,
            "POLARIZATION_TYPE": [[names[0][0], names[-1][0]]] * count,
            "POL_RESPONSE": [np.eye(2, dtype=complex)] * count,
            "RECEPTOR_ANGLE": np.zeros((count, 2)),
            "BEAM_OFFSET": np.zeros((count, 2, 2)),
        },
        "SPECTRAL_WINDOW": {
            "NUM_CHAN": [len(frequency)],
            "CHAN_FREQ": [frequency],
            **dict.fromkeys(("CHAN_WIDTH", "EFFECTIVE_BW", "RESOLUTION"), widths),
            "TOTAL_BANDWIDTH": [widths.sum()],
            "REF_FREQUENCY": [frequency[0]],
            "MEAS_FREQ_REF": [_TOPOCENTRIC],
            "NET_SIDEBAND": [1],
        },
        "POLARIZATION": {
            "NUM_CORR": [len(names)],
            "CORR_TYPE": [[_CODES[name] for name in names]],
            "CORR_PRODUCT": [[JONES_ENTRIES[name] for name in names]],
        },
        "DATA_DESCRIPTION": {"SPECTRAL_WINDOW_ID": [0], "POLARIZATION_ID": [0]},
        "FIELD": {
            "NAME": ["simulated"],
            "SOURCE_ID": [-1],
            **dict.fromkeys(("PHASE_DIR", "DELAY_DIR", "REFERENCE_DIR"), direction),
        },
        "OBSERVATION": {"TELESCOPE_NAME": [antennas.telescope], "TIME_RANGE": [span]},
    }
