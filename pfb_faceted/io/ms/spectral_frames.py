"""Taking a spectral window's frequencies to another frame, integration by integration."""

from collections.abc import Sequence

import numpy as np

from pfb_faceted.core import doppler
from pfb_faceted.core.errors import OptionError
from pfb_faceted.core.geometry import Float64Array
from pfb_faceted.core.rows import Rows
from pfb_faceted.io.images.celestial_frames import can_convert, sky_axes
from pfb_faceted.io.ms.measurement_set import MeasurementSet, SpectralWindow
from pfb_faceted.io.ms.row_groups import RowGroup

# What `FrameConversion.factors` needs of a chunk.


def obstacle_to_conversion(
    ms: MeasurementSet, groups: Sequence[RowGroup], window: SpectralWindow, frame: str = "LSRK"
) -> str | None:
    """Return why some rows' frequencies cannot be converted, as a clause; None if they can."""
    if frame not in doppler.KNOWN_FRAMES:
        return f"the velocity of {frame} is not known"
    if window.frame not in doppler.KNOWN_FRAMES:
        return f"their frame is {window.frame or 'not given'}"
    for group in groups:
        centre = ms.phase_centre(group.field)
        if not can_convert(centre.frame):
            return f"the phase centre is in {centre.frame}"
        if ms.is_moving(group.field):
            return "the target moves"
    if {window.frame, frame} & {*doppler.MOVING_FRAMES} and not doppler.are_dates(ms.times(groups)):
        return "TIME holds no dates"
    return None


class FrameConversion:
    """The factors on the frequencies of some rows of one spectral window.

    Each field's rows are converted for the direction of its own phase centre.

    Args:
        frame: the FITS name of the frame to convert to.
        date: in seconds since MJD 0, if that frame is not taken at each row's own time.

    Attributes:
        least, mean, greatest: those of the factors, over the fields and the times.
    """

    def __init__(
        self,
        ms: MeasurementSet,
        groups: Sequence[RowGroup],
        window: SpectralWindow,
        frame: str,
        date: float | None = None,
    ) -> None:
        if obstacle := obstacle_to_conversion(ms, groups, window, frame):
            raise OptionError(
                f"The frequencies of {ms.name} cannot be converted to {frame}, since {obstacle};"
                " give --spectral-frame none."
            )
        assert window.frame
        self._times = ms.times(groups)
        old = doppler.velocity_of(window.frame, self._times, ms.site)
        new = doppler.velocity_of(frame, np.array([date]) if date else self._times, ms.site)
        self._of_fields = {}
        for field in {group.field for group in groups}:
            towards = sky_axes(ms.phase_centre(field), "J2000")[2]
            in_new = doppler.doppler_factor(new, towards)
            self._of_fields[field] = in_new / doppler.doppler_factor(old, towards)
        every = np.concatenate([self._of_fields[field] for field in sorted(self._of_fields)])
        self.least = float(every.min())
        self.mean = float(every.mean())
        self.greatest = float(every.max())

    def of_rows(self, rows: Rows) -> Float64Array:
        """Return the (row,) factors of a block."""
        factors = np.ones(len(rows))
        for field, of_times in self._of_fields.items():
            own = rows.field == field
            factors[own] = np.interp(rows.time[own], self._times, of_times)
        return factors
