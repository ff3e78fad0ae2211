"""Choosing fields, spectral windows, scans and channels, from the MS metadata alone."""

import dataclasses
import logging
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import cycle, groupby

import numpy as np
from numpy.typing import NDArray

from pfb_faceted.core.casa_syntax import Channels
from pfb_faceted.core.doppler import frequency_at
from pfb_faceted.core.errors import InputError, OptionError
from pfb_faceted.core.geometry import Float64Array, ImageGrid
from pfb_faceted.core.stokes import feeds_of, needed_for
from pfb_faceted.io.ms.feed_rotation import FeedRotation
from pfb_faceted.io.ms.measurement_set import MeasurementSet, SpectralWindow
from pfb_faceted.io.ms.row_groups import RowGroup
from pfb_faceted.io.ms.row_selection import RowSelection, times_of
from pfb_faceted.io.ms.spectral_frames import FrameConversion
from pfb_faceted.io.ms.unfinished import Unfinished

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Selection:
    """What to read; an empty tuple or None takes everything.

    Attributes:
        windows: spectral window numbers, or texts for `Channels`.
        freq_range: the lowest and highest channel frequency in Hz.
        uv_range: the shortest and longest uv distance in wavelengths.
        centre: the RA and Dec, in degrees, to rephase to.
        has_beam: whether a primary beam is applied, so that several fields make a mosaic.
        changed_column: the one that `predict` is to write, which may be half changed.
        frame: the FITS name of the spectral frame to convert to.
        frame_range: the lowest and highest frequency in that frame, in Hz.
        velocity_range: likewise in km/s, under the `convention` radio or optical.
        rest_frequency: in Hz; it replaces the SOURCE table's.
        pol: the Stokes parameters that every spectral window must give. The first is read.
        is_in_feed_frame: whether the data have yet to be turned by the parallactic angle.
        rows: narrows them by time and baseline.
        weighting_grid: WSClean's, if its rules hold. Its cells are then within `uv_range` or not.
        correlation: the one that is read in place of Stokes I.
    """

    fields: tuple[str, ...] = ()
    windows: tuple[int | str, ...] = ()
    scans: tuple[int, ...] = ()
    freq_range: tuple[float, float] | None = None
    uv_range: tuple[float, float] | None = None
    data_column: str | None = None
    centre: tuple[float, float] | None = None
    gain_tables: tuple[str, ...] = ()
    has_beam: bool = False
    changed_column: str | None = None
    frame: str | None = None
    frame_range: tuple[float, float] | None = None
    velocity_range: tuple[float, float] | None = None
    convention: str = "radio"
    rest_frequency: float | None = None
    pol: str = "I"
    is_in_feed_frame: bool = False
    rows: RowSelection = dataclasses.field(default_factory=RowSelection)
    weighting_grid: ImageGrid | None = None
    correlation: str | None = None


@dataclass(frozen=True)
class SelectedWindow:
    """The selected rows and channels of one spectral window of one MS.

    Attributes:
        chosen: (channel,) bool, true for the selected channels of the spectral window.
        columns: the data are the first of these, corrected by `gain_table`, minus the others.
        frame: the spectral frame in which it is imaged, if that is known.
        conversion: takes its frequencies to that frame, unless they are in it.
        line_range: the frequencies in that frame that are wanted, in Hz.
        stokes: the parameter that is read.
        feed_rotation: set if the data are in the feeds' frame.
        has_wsclean_weights: whether each correlation has the least of their weights, and never
            one from SIGMA.
    """

    ms: MeasurementSet
    groups: tuple[RowGroup, ...]
    window: SpectralWindow
    chosen: NDArray[np.bool_]
    columns: tuple[str, ...]
    gain_table: str | None = None
    frame: str | None = None
    conversion: FrameConversion | None = None
    line_range: tuple[float, float] = (0.0, np.inf)
    stokes: str = "I"
    feed_rotation: FeedRotation | None = None
    has_wsclean_weights: bool = False

    @property
    def origin(self) -> tuple[str, int]:
        """That of its `Rows`."""
        return self.ms.name, self.groups[0].description

    @property
    def factors(self) -> dict[int, complex]:
        """Those on the correlations whose sum is the parameter, in the sky's frame."""
        return self.window.factors(self.stokes)

    @property
    def hands(self) -> list[int]:
        """The correlations without which there is no visibility."""
        if self.feed_rotation and self.stokes in "QU" and "XX" in self.window.correlations:
            return [*self.window.factors("Q"), *self.window.factors("U")]
        return list(self.factors)

    @property
    def frame_factor(self) -> float:
        """The mean factor that takes its frequencies to `frame`."""
        return self.conversion.mean if self.conversion else 1.0

    @property
    def frame_factors(self) -> tuple[float, float]:
        """The least and the greatest such factor."""
        return (self.conversion.least, self.conversion.greatest) if self.conversion else (1.0, 1.0)

    @property
    def rest_frequency(self) -> float | None:
        """That of its first line in the SOURCE table, in Hz, if there is one."""
        return self.ms.rest_frequency(self.groups[0].field, self.window.index)

    @property
    def rows(self) -> int:
        return sum(group.rows for group in self.groups)

    @property
    def frequency(self) -> Float64Array:
        """The (selected channel,) frequencies in Hz."""
        return self.window.frequency[self.chosen]


def select(
    measurement_sets: Sequence[MeasurementSet], selection: Selection
) -> list[SelectedWindow]:
    """Return the selected spectral windows of each MS, or say what there is to choose from."""
    _check_distinct(measurement_sets)
    _check_names(measurement_sets, selection)
    selection.rows.check(measurement_sets)
    parts: list[SelectedWindow] = []
    if len(selection.gain_tables) not in (0, 1, len(measurement_sets)):
        raise OptionError("--gain-table does not match --ms; give it once, or once for each MS.")
    for ms, gain_table in zip(measurement_sets, cycle(selection.gain_tables or [None])):
        found = [replace(part, gain_table=gain_table) for part in _parts_of(ms, selection)]
        if not found and len(measurement_sets) > 1:
            log.warning("%s has nothing in the selection; going on without it.", ms.name)
        parts += found
    if not parts:
        times = f"; {times_of(measurement_sets)}" if selection.rows else ""
        raise OptionError(
            f"The selection matches no data; choose from {_inventory(measurement_sets)}{times}."
        )
    return parts


def _check_distinct(measurement_sets: Sequence[MeasurementSet]) -> None:
    for index, ms in enumerate(measurement_sets):
        if ms.identity in [earlier.identity for earlier in measurement_sets[:index]]:
            raise OptionError(f"{ms.name} is given twice, which would double it; give it once.")
    if not any(ms.groups for ms in measurement_sets):
        raise InputError(f"{measurement_sets[0].name} has no rows; give --ms an MS with data.")


def _check_names(measurement_sets: Sequence[MeasurementSet], selection: Selection) -> None:
    for name in selection.fields:
        if not any(_fields_named(ms, name) for ms in measurement_sets):
            raise OptionError(
                f"No field {name!r} has data; give --fields one of {_fields(measurement_sets)}."
            )


def _fields_named(ms: MeasurementSet, text: str) -> set[int]:
    """Return the fields with rows that `text` names: by name, number or range, or as a list."""
    present = {group.field for group in ms.groups}
    if text.isdecimal() and int(text) in present:
        return {field for field in present if int(text) in (field, ms.field_number(field))}
    named = {field for field in present if ms.field_name(field) == text}
    if named:
        return named
    span = re.fullmatch(r"(\d+)~(\d+)", text)
    if span:
        return {field for field in present if int(span[1]) <= field <= int(span[2])}
    if "," not in text:
        return set()
    listed = [_fields_named(ms, item.strip()) for item in text.split(",")]
    return set().union(*listed) if all(listed) else set()


def _parts_of(ms: MeasurementSet, selection: Selection) -> list[SelectedWindow]:
    fields = set().union(*(_fields_named(ms, name) for name in selection.fields))
    groups = [
        group
        for group in sorted(selection.rows.groups(ms), key=lambda group: group.description)
        if (not selection.fields or group.field in fields)
        and (not selection.scans or group.scan in selection.scans)
    ]
    low, high = selection.freq_range or (0, np.inf)
    parts = []
    for description, members in groupby(groups, lambda group: group.description):
        window = replace(ms.window(description), chosen_correlation=selection.correlation)
        chosen = (window.frequency >= low) & (window.frequency <= high) & (window.frequency > 0)
        chosen &= _channels_of(ms, window, selection.windows)
        if chosen.any():
            _check_correlations(ms, window, selection)
            columns = _data_columns(ms, selection)
            part = SelectedWindow(
                ms, tuple(members), window, chosen, columns, stokes=selection.pol[0]
            )
            part = replace(part, has_wsclean_weights=bool(selection.weighting_grid))
            if selection.is_in_feed_frame and feeds_of(window.correlations):
                part = replace(part, feed_rotation=FeedRotation(ms, part.groups))
            parts.append(part)
    may_have_several = selection.fields or selection.has_beam
    selected_fields = {ms.field_number(group.field) for part in parts for group in part.groups}
    if not may_have_several and len(selected_fields) > 1:
        raise OptionError(
            f"{ms.name} holds several fields; choose with --fields from {_fields([ms])}."
        )
    parts = [in_frame(part, selection) for part in parts]
    return [part for part in parts if part.chosen.any()]


def _channels_of(
    ms: MeasurementSet, window: SpectralWindow, items: Sequence[int | str]
) -> NDArray[np.bool_]:
    """Return the (channel,) mask that the items of --spws select."""
    count = len(window.frequency)
    mask = np.full(count, not items or window.index in items)
    for text in (item for item in items if isinstance(item, str)):
        channels = Channels.parse(text)
        if not channels.has_window(window.index):
            continue
        if text[0] != "*" and any(each.start >= count for each in channels.indices):
            raise OptionError(
                f"Spectral window {window.index} of {ms.name} has only the channels 0~{count - 1};"
                f" change {text} in --spws."
            )
        mask |= channels.mask(window.frequency)
    return mask


def _check_correlations(ms: MeasurementSet, window: SpectralWindow, selection: Selection) -> None:
    feeds = feeds_of(window.correlations)
    wanted = selection.pol
    if selection.is_in_feed_frame and feeds == "XY" and set(wanted) & set("QU"):
        wanted += "QU"
    for stokes in (each for each in wanted if not window.factors(each)):
        held = f"Spectral window {window.index} of {ms.name} holds {' '.join(window.correlations)}"
        if stokes == "I":
            product = selection.correlation or "Stokes I"
            raise InputError(f"{held}, which do not give {product}; leave it out with --spws.")
        needs = f"needs {' and '.join(needed_for(feeds, stokes))}" if feeds else "is not among them"
        mixed = ", which --parallactic mixes in," * (stokes not in selection.pol)
        raise InputError(f"{held}, and Stokes {stokes}{mixed} {needs}; change --pol or --spws.")
    if selection.is_in_feed_frame and not feeds:
        raise OptionError(f"{ms.name} holds no feeds' correlations; leave out --parallactic.")


def in_frame(part: SelectedWindow, selection: Selection) -> SelectedWindow:
    """Return a part in the selection's frame, with the channels that are ever in its ranges."""
    part = replace(part, frame=selection.frame or part.window.frame)
    if selection.frame and selection.frame != part.window.frame:
        conversion = FrameConversion(part.ms, part.groups, part.window, selection.frame)
        part = replace(part, conversion=conversion)
    low, high = selection.frame_range or (0.0, np.inf)
    if selection.velocity_range:
        rest_frequency = selection.rest_frequency or part.rest_frequency
        if not rest_frequency:
            raise OptionError(
                f"{part.ms.name} names no line in spectral window {part.window.index}, which"
                " --velocity-range needs; give --rest-frequency."
            )
        ends = frequency_at(selection.velocity_range, rest_frequency, selection.convention)
        low = max(low, float(ends.min()))
        high = min(high, float(ends.max()))
    least, greatest = part.frame_factors
    frequency = part.window.frequency
    is_wanted = (frequency * greatest >= low) & (frequency * least <= high)
    return replace(part, chosen=part.chosen & is_wanted, line_range=(low, high))


def _data_columns(ms: MeasurementSet, selection: Selection) -> tuple[str, ...]:
    is_corrected = "CORRECTED_DATA" in ms.columns and not selection.gain_tables
    text = selection.data_column or ("CORRECTED_DATA" if is_corrected else "DATA")
    columns = [text] if text in ms.columns else [name.strip() for name in text.split("-")]
    for column in columns:
        if not ms.is_visibility_column(column):
            there = ", ".join(filter(ms.is_visibility_column, ms.columns)) or "none"
            raise OptionError(
                f"{ms.name} has no visibility column {column!r};"
                f" give --data-column one that it has: {there}."
            )
        # `predict` reads only a column that it names, and judges the one that it writes itself.
        is_read = selection.data_column or not selection.changed_column
        if is_read and column != selection.changed_column:
            Unfinished(ms, column).check()
    return tuple(columns)


def _fields(measurement_sets: Sequence[MeasurementSet]) -> str:
    fields = {(ms, group.field) for ms in measurement_sets for group in ms.groups}
    named = sorted({(field, ms.field_name(field)) for ms, field in fields})
    return ", ".join(f"{field} ({name})" for field, name in named)


def _inventory(measurement_sets: Sequence[MeasurementSet]) -> str:
    windows = [
        ms.window(each) for ms in measurement_sets for each in {g.description for g in ms.groups}
    ]
    frequency = np.concatenate([window.frequency for window in windows])
    return (
        f"fields {_fields(measurement_sets)};"
        f" spectral windows {as_ranges(window.index for window in windows)};"
        f" scans {as_ranges(group.scan for ms in measurement_sets for group in ms.groups)};"
        f" {frequency.min():.9g} to {frequency.max():.9g} Hz"
    )


def as_ranges(numbers: Iterable[int]) -> str:
    """Return numbers as --scans takes them: `1~3,7`."""
    runs = groupby(enumerate(sorted(set(numbers))), lambda pair: pair[1] - pair[0])
    spans = [[number for _, number in run] for _, run in runs]
    return ",".join(f"{s[0]}~{s[-1]}" if len(s) > 1 else str(s[0]) for s in spans)
