"""A first pass over the chosen rows, reading flags and coordinates: enough to plan a run."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from pfb_faceted.core.channels import ChannelAxis
from pfb_faceted.core.communicator import Communicator
from pfb_faceted.core.errors import InputError
from pfb_faceted.core.geometry import LIGHT_SPEED, Bands, Float64Array, IndexArray, PhaseCentre
from pfb_faceted.core.rows import Rows
from pfb_faceted.io.ms.measurement_set import MeasurementSet
from pfb_faceted.io.ms.rephasing import centre_for, check_centres, first_field
from pfb_faceted.io.ms.row_blocks import read_rows
from pfb_faceted.io.ms.selection import SelectedWindow, Selection, select
from pfb_faceted.operators.restoration.weight_grid import corner_distances

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Coverage:
    """A spectral window's unflagged cross-correlations within the uv range.

    Attributes:
        counts: (channel,) the number of visibilities in each channel of the spectral window.
        longest: the largest uv distance in wavelengths.
        deepest: the largest |w| in wavelengths.
        start: the earliest time in seconds since MJD 0.
        by_hand: for each of `part.hands`, a count that is zero only if it is wholly flagged.
        others: those of the selection's other Stokes parameters, which have their own flags.
    """

    part: SelectedWindow
    counts: IndexArray
    longest: float
    deepest: float
    start: float
    by_hand: IndexArray
    others: tuple["Coverage", ...] = ()

    def only(self, is_kept: NDArray[np.bool_]) -> "Coverage":
        """Return that of the chosen channels in a (channel,) mask."""
        chosen = self.part.chosen & is_kept
        return replace(self, part=replace(self.part, chosen=chosen), counts=self.counts * chosen)

    def in_stokes(self, stokes: str) -> "Coverage":
        """Return that of one of `others`, in the same channels and frame."""
        (other,) = (each for each in self.others if each.part.stokes == stokes)
        return replace(other, part=replace(self.part, stokes=stokes)).only(self.part.chosen)

    @property
    def flagged_hand(self) -> str | None:
        """The name of a parallel hand that is wholly flagged, while the other is not."""
        if self.by_hand.all() or not self.by_hand.any():
            return None
        return self.part.window.correlations[self.part.hands[int(self.by_hand.argmin())]]


@dataclass(frozen=True)
class Observation:
    """All the chosen data, about one phase centre.

    Attributes:
        axis: the channels onto which every spectrum is resampled, if any.
    """

    selection: Selection
    coverage: tuple[Coverage, ...]
    centre: PhaseCentre
    axis: ChannelAxis | None = None

    @property
    def start(self) -> float:
        return min(each.start for each in self.coverage)

    @property
    def parts(self) -> list[SelectedWindow]:
        return [each.part for each in self.coverage]

    @property
    def visibilities(self) -> int:
        return int(sum(each.counts.sum() for each in self.coverage))

    @property
    def longest(self) -> float:
        return max(each.longest for each in self.coverage)

    @property
    def field_name(self) -> str:
        return self.parts[0].ms.field_name(first_field(self.parts, self.selection))

    @property
    def correlations(self) -> list[str]:
        """What each spectral window with data gives: the parameter, or its only parallel hand."""
        if self.parts[0].stokes != "I":
            return [self.parts[0].stokes]
        windows = [each.part.window for each in self.coverage if each.counts.any()]
        names = [[each.correlations[hand] for hand in each.parallel_hands] for each in windows]
        return sorted({own[0] if len(own) == 1 else "I" for own in names})

    def channels(self) -> tuple[Float64Array, Float64Array]:
        """Return the distinct (channel,) frequencies in ascending order and their widths, in Hz."""
        if self.axis:
            return self.axis.centre, self.axis.width
        frequency = np.concatenate([part.frequency * part.frame_factor for part in self.parts])
        width = np.concatenate([part.window.width[part.chosen] for part in self.parts])
        order = np.argsort(frequency)
        frequency = frequency[order]
        width = width[order]
        # Measurement Sets of one observation may differ by rounding or by Doppler tracking.
        is_new = np.diff(frequency, prepend=-np.inf) > 0.01 * width
        return frequency[is_new], width[is_new]

    def without(self, masks: Sequence[NDArray[np.bool_]]) -> "Observation":
        """Leave out the channels of each part's (channel,) mask, and any part that has no other."""
        coverage = [each.only(~mask) for each, mask in zip(self.coverage, masks, strict=True)]
        return replace(self, coverage=tuple(each for each in coverage if each.part.chosen.any()))

    def in_stokes(self, stokes: str) -> "Observation":
        """Return the visibilities of another of the selection's parameters."""
        other = replace(self, coverage=tuple(each.in_stokes(stokes) for each in self.coverage))
        if not other.visibilities:
            names = ", ".join(dict.fromkeys(part.ms.name for part in self.parts))
            raise InputError(
                f"The correlations for Stokes {stokes} are wholly flagged in {names}; leave it out"
                " of --pol."
            )
        return other

    def within_line_range(self) -> "Observation":
        """Leave out the channels that are in their part's `line_range` only now and then."""
        masks = []
        for part in self.parts:
            frequency = part.window.frequency * part.frame_factor
            masks.append((frequency < part.line_range[0]) | (frequency > part.line_range[1]))
        within = self.without(masks)
        return within if within.visibilities else self

    def only_in(self, bands: Bands, is_wanted: NDArray[np.bool_]) -> "Observation":
        """Keep all the parts, with only the channels of the bands in a (band,) mask."""
        if self.axis:
            return replace(self, axis=self.axis[is_wanted[bands.index_of(self.axis.centre)]])
        coverage = [
            each.only(
                is_wanted[bands.index_of(each.part.window.frequency * each.part.frame_factor)]
            )
            for each in self.coverage
        ]
        return replace(self, coverage=tuple(coverage))


def survey(
    measurement_sets: Sequence[MeasurementSet], selection: Selection, comm: Communicator
) -> Observation:
    """Count the usable visibilities of a selection, about one phase centre.

    Each rank reads its own range of the rows, and all return the same totals.
    """
    parts = select(measurement_sets, selection)
    centre = centre_for(parts, selection)
    coverage = _coverage(parts, selection, centre, comm)
    usable = [each for each in coverage if each.counts.any()]
    for each in coverage:
        if each.part.stokes == "I" and (hand := each.flagged_hand):
            text = (
                f"{hand} is wholly flagged in spectral window {each.part.window.index} of"
                f" {each.part.ms.name}, and Stokes I needs both parallel hands; image the other"
                " with --correlation."
            )
            if not usable:
                raise InputError(text)
            log.warning("%s", text)
    if not usable:
        names = ", ".join(ms.name for ms in measurement_sets)
        cause = "flagged or outside --uv-range" if selection.uv_range else "flagged"
        raise InputError(
            f"Every selected cross-correlation of {names} is {cause};"
            " check the flags or widen the selection."
        )
    for ms in measurement_sets:
        own = [each for each in coverage if each.part.ms is ms]
        if own and not any(each.counts.any() for each in own):
            log.warning("%s is fully flagged in the selection; going on without it.", ms.name)
    if not max(each.longest for each in usable):
        raise InputError(f"All UVW of {usable[0].part.ms.name} are zero; recompute them.")
    with_data = [each.part for each in usable]
    centre_of_data = centre_for(with_data, selection)
    if centre_of_data != centre:
        centre = centre_of_data
        coverage = _coverage(parts, selection, centre, comm)
    if not selection.has_beam:
        check_centres(with_data, centre, is_chosen=selection.centre is not None)
    return Observation(selection, tuple(coverage), centre)


def _coverage(
    parts: Sequence[SelectedWindow], selection: Selection, centre: PhaseCentre, comm: Communicator
) -> list[Coverage]:
    shares = shares_of([int(part.chosen.sum()) * part.rows for part in parts], comm)
    found = [
        _cover(part, selection, centre, share) for part, share in zip(parts, shares, strict=True)
    ]
    merged = ([_merged(each, comm) for each in own] for own in found)
    return [replace(first, others=tuple(others)) for first, *others in merged]


def usable_mask(rows: Rows, part: SelectedWindow, selection: Selection) -> NDArray[np.bool_]:
    """Return a (row, channel) mask of the selected, unflagged cross-correlations of a block."""
    mask = _cross_correlations(rows)[:, None] & part.chosen[rows.channels]
    for hand in part.hands:
        mask &= ~rows.flags[..., hand]
    if selection.uv_range:
        per_metre = rows.frequency / LIGHT_SPEED
        if selection.weighting_grid:
            uv = rows.uvw[:, None, :2] * per_metre[:, None]
            distance = corner_distances(selection.weighting_grid, uv)
        else:
            distance = np.hypot(rows.uvw[:, 0], rows.uvw[:, 1])[:, None] * per_metre
        shortest, longest = selection.uv_range
        mask &= (distance >= shortest) & (distance <= longest)
    return mask


def _cross_correlations(rows: Rows) -> NDArray[np.bool_]:
    return (rows.antennas[0] != rows.antennas[1]) & np.isfinite(rows.uvw).all(axis=1)


def shares_of(sizes: Sequence[int], comm: Communicator) -> list[tuple[float, float]]:
    """Divide work evenly between the ranks, taking items of the given sizes end to end.

    Returns:
        For each item, the fractions of it at which this rank starts and stops.
    """
    cuts = np.array([comm.rank, comm.rank + 1]) * sum(sizes) / comm.size
    starts = np.cumsum([0, *sizes])[:-1]
    fractions = np.clip((cuts - starts[:, None]) / np.maximum(sizes, 1)[:, None], 0, 1)
    return [(first, last) for first, last in fractions.tolist()]


def _merged(own: Coverage, comm: Communicator) -> Coverage:
    longest, deepest, start = comm.gather([own.longest, own.deepest, own.start]).T
    counts = comm.sum(own.counts).astype(np.intp)
    limits = float(longest.max()), float(deepest.max()), float(start.min())
    return Coverage(own.part, counts, *limits, comm.sum(own.by_hand).astype(np.intp))


def _cover(
    part: SelectedWindow, selection: Selection, centre: PhaseCentre, share: tuple[float, float]
) -> list[Coverage]:
    """Return the coverage of each Stokes parameter, in the fractions `share` of a part's rows."""
    counts = np.zeros(len(part.chosen), np.intp)
    parts = [part, *(replace(part, stokes=stokes) for stokes in selection.pol[1:])]
    found = [Coverage(e, counts, 0, 0, np.inf, np.zeros(len(e.hands), np.intp)) for e in parts]
    for rows in read_rows(part, np.flatnonzero(part.chosen), centre, share, flags=True):
        found = [_extended(each, rows, selection) for each in found]
    return found


def _extended(own: Coverage, rows: Rows, selection: Selection) -> Coverage:
    mask = usable_mask(rows, own.part, selection)
    is_used = mask.any(axis=1)
    if not is_used.any():
        flags = rows.flags[_cross_correlations(rows)][..., own.part.hands]
        return replace(own, by_hand=own.by_hand + np.sum(~flags, axis=(0, 1)))
    counts = own.counts.copy()
    counts[rows.channels] += mask.sum(axis=0)
    u, v, w = rows.uvw[is_used].T
    highest = np.where(mask[is_used], rows.frequency / LIGHT_SPEED, 0).max(axis=1)
    longest = max(own.longest, float((np.hypot(u, v) * highest).max()))
    deepest = max(own.deepest, float((np.abs(w) * highest).max()))
    start = min(own.start, float(rows.time[is_used].min()))
    return Coverage(own.part, counts, longest, deepest, start, own.by_hand + mask.sum())
