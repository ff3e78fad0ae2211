"""The angle by which each antenna's feeds are turned on the sky."""

from collections.abc import Sequence

import erfa
import numpy as np

from pfb_faceted.core.doppler import KNOWN_TIMES
from pfb_faceted.core.errors import InputError
from pfb_faceted.core.geometry import Float64Array, IndexArray
from pfb_faceted.core.rows import Rows
from pfb_faceted.io.images.celestial_frames import sky_axes
from pfb_faceted.io.ms.measurement_set import MeasurementSet
from pfb_faceted.io.ms.row_groups import RowGroup
from pfb_faceted.io.ms.table_folder import in_si
from pfb_faceted.jones.rotation import Rotation

_FEED_KEYS = ("ANTENNA_ID", "FEED_ID", "SPECTRAL_WINDOW_ID", "TIME", "INTERVAL")
_ALL_WINDOWS = -1
_WGS84 = 1
# The multiples of the parallactic angle and of the elevation by which each mount turns its feeds.
_MOUNTS = {
    "ALT-AZ": (1, 0),
    "ALTAZ": (1, 0),
    "ALT-AZ+NASMYTH-R": (1, 1),
    "ALT-AZ+NASMYTH-L": (1, -1),
    "EQUATORIAL": (0, 0),
}


class FeedRotation(Rotation):
    """The parallactic angle of some rows of a Measurement Set, plus FEED's RECEPTOR_ANGLE."""

    def __init__(self, ms: MeasurementSet, groups: Sequence[RowGroup]) -> None:
        self._name = ms.name
        if missing := {"FEED1", "FEED2"} - set(ms.columns):
            raise InputError(f"{ms.name} has no column {min(missing)}; leave out --parallactic.")
        with ms.table("ANTENNA") as table:
            count = table.nrows()
            positions = in_si(table, "POSITION", table.getcol("POSITION")) if count else []
            self._mounts = [each.strip().upper() for each in table.getcol("MOUNT")] if count else []
        positions = np.reshape(positions, (count, 3))
        self._is_placed = np.abs(np.linalg.norm(positions, axis=1) - 6.37e6) < 1e5
        self._zeniths = erfa.s2c(*erfa.gc2gd(_WGS84, positions)[:2])
        self._multiples = np.array([_MOUNTS.get(each, (np.nan, 0)) for each in self._mounts])
        self._receptors = _Receptors(ms, ms.window(groups[0].description).index)
        self._axes = {g.field: sky_axes(ms.phase_centre(g.field), "J2000") for g in groups}
        times = ms.times(groups)
        if not (KNOWN_TIMES[0] < times[0] and times[-1] < KNOWN_TIMES[1]):
            raise InputError(f"TIME of {ms.name} holds no dates; leave out --parallactic.")

    def angles(self, rows: Rows) -> Float64Array:
        antennas = rows.antennas
        self._check(np.unique(antennas).tolist())
        times, at = np.unique(rows.time, return_inverse=True)
        days = erfa.DJM0, times / erfa.DAYSEC
        to_terrestrial = erfa.c2t00b(*days, *days, 0.0, 0.0)
        angles = np.zeros(antennas.shape)
        for field, axes in self._axes.items():
            # The (time, antenna) parts of the zenith east of the source, north of it and along it.
            east, north, up = np.einsum("tij,kj,ai->kta", to_terrestrial, axes, self._zeniths)
            turns = np.stack([np.arctan2(east, north), np.arcsin(np.clip(up, -1, 1))], axis=-1)
            of_field = np.sum(turns * self._multiples, axis=-1)
            own = rows.field == field
            angles[:, own] = of_field[at[own], antennas[:, own]]
        return angles + self._receptors.angles(antennas, rows.feeds, times, at)

    def _check(self, antennas: list[int]) -> None:
        for antenna in antennas:
            if antenna >= len(self._mounts) or not self._is_placed[antenna]:
                cause = "has no position on the Earth"
            elif self._mounts[antenna] not in _MOUNTS:
                cause = f"has the mount {self._mounts[antenna]!r}, whose rotation is not known"
            else:
                continue
            raise InputError(
                f"Antenna {antenna} of {self._name} {cause}; correct the ANTENNA table, or leave"
                " out --parallactic."
            )


class _Receptors:
    """The angles of the first receptors in one spectral window, from the FEED table."""

    def __init__(self, ms: MeasurementSet, window: int) -> None:
        self._name = ms.name
        self._window = window
        self._rows = np.zeros((0, len(_FEED_KEYS) + 1))
        if not ms.has_subtable("FEED"):
            return
        with ms.table("FEED") as table, table.query("ISDEFINED(RECEPTOR_ANGLE)") as rows:
            if rows.nrows():
                angles = [rows.getcell("RECEPTOR_ANGLE", row)[0] for row in range(rows.nrows())]
                radians = in_si(table, "RECEPTOR_ANGLE", np.array(angles))
                self._rows = np.column_stack([*map(rows.getcol, _FEED_KEYS), radians])

    def angles(
        self, antennas: IndexArray, feeds: IndexArray, times: Float64Array, at: IndexArray
    ) -> Float64Array:
        """Return the radians of some (2, row) antennas and feeds, at the (row,) `times[at]`."""
        angles = np.zeros(antennas.shape)
        for feed in np.unique(feeds).tolist():
            is_own = feeds == feed
            numbers, index = np.unique(antennas[is_own], return_inverse=True)
            by_time = np.array([self._of(antenna, feed, times) for antenna in numbers.tolist()])
            angles[is_own] = by_time[index, np.broadcast_to(at, antennas.shape)[is_own]]
        return angles

    def _of(self, antenna: int, feed: int, times: Float64Array) -> Float64Array:
        """Return one feed's (time,) angles; zero for an antenna that the table lacks."""
        rows = self._rows[self._rows[:, 0] == antenna, 1:]
        own = rows[(rows[:, 0] == feed) & np.isin(rows[:, 1], (self._window, _ALL_WINDOWS))]
        if not len(own):
            # Splitting a set often renumbers its windows and leaves FEED as it was.
            angles = np.unique(rows[:, -1])
            if len(angles) > 1:
                raise InputError(
                    f"FEED of {self._name} has no row for feed {feed} of antenna {antenna} in"
                    f" spectral window {self._window}, and its other rows differ; add that row."
                )
            return np.full(len(times), angles.sum())
        _, window, middle, interval, angles = own.T
        distance = np.abs(times[:, None] - middle)
        # A row without an interval holds at all times.
        beyond = np.where(interval > 0, np.maximum(distance - interval / 2, 0), 0)
        is_general = np.broadcast_to(window == _ALL_WINDOWS, distance.shape)
        return angles[np.lexsort((distance, beyond, is_general, beyond > 0))[:, 0]]
