"""The angle by which each antenna's feeds are turned on the sky."""

from collections.abc import Sequence
from typing import Any

import erfa
import numpy as np
from numpy.typing import NDArray

from pfb_faceted.core import stokes
from pfb_faceted.core.doppler import KNOWN_TIMES
from pfb_faceted.core.errors import InputError
from pfb_faceted.core.geometry import Float64Array
from pfb_faceted.io.images.celestial_frames import sky_axes
from pfb_faceted.io.ms.measurement_set import MeasurementSet
from pfb_faceted.io.ms.row_groups import RowGroup
from pfb_faceted.io.ms.table_folder import in_si

# What `FeedRotation.matrices` needs of a chunk.
ROTATION_COLUMNS = ("TIME", "FIELD_ID", "ANTENNA1", "ANTENNA2")
_WGS84 = 1
# The multiples of the parallactic angle and of the elevation by which each mount turns its feeds.
_MOUNTS = {
    "ALT-AZ": (1, 0),
    "ALTAZ": (1, 0),
    "ALT-AZ+NASMYTH-R": (1, 1),
    "ALT-AZ+NASMYTH-L": (1, -1),
    "EQUATORIAL": (0, 0),
}


class FeedRotation:
    """The parallactic angle of some rows of a Measurement Set, plus FEED's RECEPTOR_ANGLE.

    Args:
        feeds: RL or XY.
    """

    def __init__(self, ms: MeasurementSet, groups: Sequence[RowGroup], feeds: str) -> None:
        self._name = ms.name
        self._feeds = feeds
        with ms.table("ANTENNA") as table:
            count = table.nrows()
            positions = in_si(table, "POSITION", table.getcol("POSITION")) if count else []
            self._mounts = [each.strip().upper() for each in table.getcol("MOUNT")] if count else []
        positions = np.reshape(positions, (count, 3))
        self._is_placed = np.abs(np.linalg.norm(positions, axis=1) - 6.37e6) < 1e5
        self._zeniths = erfa.s2c(*erfa.gc2gd(_WGS84, positions)[:2])
        self._multiples = np.array([_MOUNTS.get(each, (np.nan, 0)) for each in self._mounts])
        self._receptors = _receptor_angles(ms, count)
        self._axes = {g.field: sky_axes(ms.phase_centre(g.field), "J2000") for g in groups}
        times = ms.times(groups)
        if not (KNOWN_TIMES[0] < times[0] and times[-1] < KNOWN_TIMES[1]):
            raise InputError(f"TIME of {ms.name} holds no dates; leave out --parallactic.")

    def matrices(self, chunk: dict[str, Any]) -> NDArray[np.complex128]:
        """Return the (first or second antenna, row, 2, 2) Jones matrices of a chunk."""
        antennas = np.array([chunk["ANTENNA1"], chunk["ANTENNA2"]])
        self._check(np.unique(antennas).tolist())
        times, at = np.unique(chunk["TIME"], return_inverse=True)
        days = erfa.DJM0, times / erfa.DAYSEC
        to_terrestrial = erfa.c2t00b(*days, *days, 0.0, 0.0)
        angles = np.zeros(antennas.shape)
        for field, axes in self._axes.items():
            # The (time, antenna) parts of the zenith east of the source, north of it and along it.
            east, north, up = np.einsum("tij,kj,ai->kta", to_terrestrial, axes, self._zeniths)
            turns = np.stack([np.arctan2(east, north), np.arcsin(np.clip(up, -1, 1))], axis=-1)
            of_field = np.sum(turns * self._multiples, axis=-1) + self._receptors
            rows = chunk["FIELD_ID"] == field
            angles[:, rows] = of_field[at[rows], antennas[:, rows]]
        return stokes.rotation(self._feeds, angles)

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


def _receptor_angles(ms: MeasurementSet, count: int) -> Float64Array:
    """Return the (antenna,) angles of the first receptors, in radians."""
    angles = np.zeros(count)
    if ms.has_subtable("FEED"):
        with ms.table("FEED") as table:
            for row in reversed(range(table.nrows())):
                antenna = table.getcell("ANTENNA_ID", row)
                if 0 <= antenna < count and table.iscelldefined("RECEPTOR_ANGLE", row):
                    cell = table.getcell("RECEPTOR_ANGLE", row)
                    angles[antenna] = in_si(table, "RECEPTOR_ANGLE", cell)[0]
    return angles
