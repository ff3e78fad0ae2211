"""The frequencies of a mask or a model, in the spectral frame of a run."""

import logging
from collections.abc import Sequence

import numpy as np

from pfb_faceted.core import doppler
from pfb_faceted.core.channels import ChannelAxis
from pfb_faceted.core.errors import InputError
from pfb_faceted.core.geometry import Float64Array
from pfb_faceted.io.images.celestial_frames import can_convert, sky_axes
from pfb_faceted.io.images.fits_header import ImageCoordinates
from pfb_faceted.io.images.fits_reader import FrequencyFrame, Plane
from pfb_faceted.io.images.foreign_wcs import ForeignWcs
from pfb_faceted.io.images.regridding import wcs_of
from pfb_faceted.io.ms.selection import SelectedWindow
from pfb_faceted.io.ms.spectral_frames import FrameConversion, obstacle_to_conversion
from pfb_faceted.planning.data_sources import DataSource, DirtyCubeSource, MsSource

log = logging.getLogger(__name__)

# In seconds: a header's date may lack the time of day.
_SAME_OBSERVATION = 86400.0


def plane_channels(planes: Sequence[Plane], nband: int, name: str) -> ChannelAxis | None:
    """Return the frequencies of a cube's planes; None for one plane, or one for each band."""
    if len(planes) > 1 and all(plane.frequency for plane in planes):
        return ChannelAxis(*np.array([(plane.frequency, plane.width) for plane in planes]).T)
    if len(planes) not in (1, nband):
        raise InputError(
            f"{name} has {len(planes)} planes without frequencies, and the run {nband} bands; give"
            " it a FREQ axis, one plane, or one for each band."
        )
    return None


def frame_factors(given: FrequencyFrame, source: DataSource, name: str) -> Float64Array:
    """Return the factors that take a file's frequencies to a run's, at each of the run's times.

    Topocentric frequencies hold for one date. A file of the data's own date has the data's.

    Args:
        name: the file, for messages.
    """
    coordinates = source.coordinates
    parts = source.observation.parts if isinstance(source, MsSource) else []
    own = FrequencyFrame(coordinates.spectral_frame, coordinates.start, given.site)
    if isinstance(source, DirtyCubeSource):
        own = source.cubes.frequency_frame
    dated = [part for part in parts if _is_among(given.time, part.ms.timesteps)]
    is_same_day = bool(dated) if parts else _is_among(given.time, np.array([own.time]))
    if given.is_wscleans and parts:
        given = given._replace(name=(dated or parts)[0].window.frame)
    is_same = given.name == own.name and (is_same_day or own.name not in doppler.MOVING_FRAMES)
    if is_same or not (given.name and own.name):
        return np.ones(1)
    if is_same_day and not parts:
        given = given._replace(time=given.time if np.isfinite(given.time) else own.time)
    old, new = _velocities(given, dated), _velocities(own, parts)
    if old is None or new is None:
        if given.name != own.name:
            log.warning(
                "%s is in %s and the images are in %s, but its frequencies are taken as they are,"
                " since %s.",
                *(name, given.name, own.name),
                _obstacle(given.name if old is None else own.name),
            )
        return np.ones(1)
    if (given.is_wscleans or own.is_wscleans) and not parts:
        log.warning(
            "WSClean calls any frequencies topocentric, and %s is converted as if they were; if"
            " its Measurement Set's were not, correct SPECSYS.",
            name,
        )
    log.info("Converting the frequencies of %s from %s to %s.", name, given.name, own.name)
    towards = _towards(coordinates)
    return doppler.doppler_factor(new, towards) / doppler.doppler_factor(old, towards).mean()


def conversion_to(given: FrequencyFrame, part: SelectedWindow) -> FrameConversion | None:
    """Return what takes a spectral window's frequencies to a model's, if they are not the same.

    A topocentric model may have been made of several days' data, so topocentric data see it as is.
    """
    if not given.name or given.is_wscleans or given.name == part.window.frame:
        return None
    if obstacle := obstacle_to_conversion(part.ms, part.groups, part.window, given.name):
        log.warning(
            "The model is in %s, but the frequencies of %s are taken as they are, since %s.",
            *(given.name, part.ms.name, obstacle),
        )
        return None
    date = None if _is_among(given.time, part.ms.timesteps) else given.time
    return FrameConversion(part.ms, part.groups, part.window, given.name, date)


def _is_among(date: float, times: Float64Array) -> bool:
    """Tell whether a file's date is that of some data. One that is not known may be."""
    return not np.abs(times - date).min() > _SAME_OBSERVATION


def _towards(coordinates: ImageCoordinates) -> Float64Array:
    """Return the (3,) ICRS unit vector to the middle of the images."""
    if can_convert(coordinates.centre.frame) and not isinstance(coordinates, ForeignWcs):
        return np.asarray(sky_axes(coordinates.centre, "ICRS")[2])
    middle = wcs_of(coordinates).pixel_to_world(coordinates.grid.nx // 2, coordinates.grid.ny // 2)
    return np.asarray(middle.icrs.cartesian.xyz.value)


def _obstacle(frame: str | None) -> str:
    if frame in doppler.MOVING_FRAMES:
        return "the date of the observation is not known"
    return f"the velocity of {frame} is not known"


def _velocities(frame: FrequencyFrame, parts: Sequence[SelectedWindow]) -> Float64Array | None:
    """Return a frame's (time, 3) velocities over the data, or else at its own time, if known."""
    if frame.name in doppler.STEADY_FRAMES:
        return doppler.velocity_of(frame.name, np.zeros(1), np.zeros(3))
    # The spectral windows of one Measurement Set may have been observed on different days.
    when = [(part.ms.times(part.groups), part.ms.site) for part in parts]
    when = when or [(np.array([frame.time]), np.array(frame.site))]
    if frame.name not in doppler.MOVING_FRAMES or not all(doppler.are_dates(t) for t, _ in when):
        return None
    return np.concatenate([doppler.velocity_of(frame.name, times, site) for times, site in when])
