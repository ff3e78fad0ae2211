"""Which channels of a spectral window go into each band, as they are or resampled."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from pfb_faceted.core.channels import ChannelAxis, covered_share
from pfb_faceted.core.geometry import Bands, Float64Array, IndexArray
from pfb_faceted.core.rows import Rows
from pfb_faceted.io.ms.observation import Coverage, Observation


@dataclass(frozen=True)
class Picks:
    """Where in a block some visibilities of one band come from.

    Attributes:
        rows: (visibility,) indices into the block.
        columns: (term, visibility) indices into its channels.
        shares: (term, visibility) factors that sum to one; None for a single term.
        frequency: (visibility,) in Hz, in the bands' frame.
    """

    rows: IndexArray
    columns: IndexArray
    shares: Float64Array | None
    frequency: Float64Array

    @property
    def nearest(self) -> IndexArray:
        """The (visibility,) column with the greatest share."""
        if self.shares is None:
            return self.columns[0]
        return np.take_along_axis(self.columns, self.shares.argmax(axis=0)[None], 0)[0]


class ChannelMap:
    """Puts each channel of one part into the band that holds its frequency.

    Attributes:
        counts: (band,) numbers of unflagged visibilities.
        capacities: (band,) upper limits of those.
    """

    def __init__(self, coverage: Coverage, bands: Bands) -> None:
        part = coverage.part
        self._frequency = part.window.frequency * part.frame_factor
        self._band_of = np.where(part.chosen, bands.index_of(self._frequency), -1)
        self.counts = np.zeros(len(bands), np.intp)
        np.add.at(self.counts, self._band_of[part.chosen], coverage.counts[part.chosen])
        self.capacities = self.counts

    def channels_of(self, bands: list[int]) -> IndexArray:
        """Return the channels that must be read for some bands, in ascending order."""
        return np.flatnonzero(np.isin(self._band_of, bands))

    def picks(self, band: int, block: Rows, mask: NDArray[np.bool_]) -> Picks:
        """Return a band's visibilities in a block, given a (row, channel) mask of the usable."""
        own = np.flatnonzero(self._band_of[block.channels] == band)
        rows, places = np.nonzero(mask[:, own])
        columns = own[places]
        return Picks(rows, columns[None], None, self._frequency[block.channels][columns])


class ResampledMap(ChannelMap):
    """Gives each channel of a common axis the mean of the part's spectrum across it, row by row.

    That keeps a line's integral. Between channels of one width it is linear interpolation, which
    keeps the line's centre too. `counts` is an estimate.
    """

    def __init__(self, coverage: Coverage, bands: Bands, axis: ChannelAxis) -> None:
        self._part = part = coverage.part
        self._axis = axis
        self._band_of = bands.index_of(axis.centre)
        self._order = np.flatnonzero(part.chosen)[np.argsort(part.frequency)]
        own = ChannelAxis(part.window.frequency, part.window.spacing)[self._order]
        self._own = own
        least, greatest = part.frame_factors
        # For each channel of the axis, the range of `own` that may reach it.
        self._first = np.searchsorted(own.high * greatest, axis.low, side="right")
        self._stop = np.maximum(np.searchsorted(own.low * least, axis.high), self._first)
        totals = np.concatenate([[0], np.cumsum(coverage.counts[self._order])])
        within_reach = totals[self._stop] - totals[self._first]
        typical = -(-within_reach // np.maximum(self._stop - self._first, 1))
        self.counts = np.bincount(self._band_of, typical, len(bands)).astype(np.intp)
        most = np.minimum(within_reach, part.rows)
        self.capacities = np.bincount(self._band_of, most, len(bands)).astype(np.intp)

    def channels_of(self, bands: list[int]) -> IndexArray:
        is_needed = np.zeros(len(self._order), bool)
        for channel in np.flatnonzero(np.isin(self._band_of, bands)):
            is_needed[self._first[channel] : self._stop[channel]] = True
        return np.sort(self._order[is_needed])

    def picks(self, band: int, block: Rows, mask: NDArray[np.bool_]) -> Picks:
        channels = block.channels
        conversion = self._part.conversion
        own = self._own
        new = self._axis[self._band_of == band]
        factors = conversion.of_rows(block) if conversion else np.ones(len(mask))
        # The new channels as each row saw them: (row, new channel).
        centre = new.centre / factors[:, None]
        width = new.width / factors[:, None]
        first = np.searchsorted(own.high, centre - width / 2, side="right")
        stop = np.searchsorted(own.low, centre + width / 2)
        places = first + np.arange(max((stop - first).max(), 1))[:, None, None]
        is_within = places < stop
        places = np.minimum(places, len(self._order) - 1)
        columns = np.minimum(np.searchsorted(channels, self._order[places]), len(channels) - 1)
        shares = covered_share(centre, width, own.low[places], own.high[places])
        shares *= is_within & mask[np.arange(len(mask))[:, None], columns]
        covered = shares.sum(axis=0)
        rows, new_channels = np.nonzero(covered > 0.5)
        at = slice(None), rows, new_channels
        shares = shares[at] / covered[rows, new_channels]
        return Picks(rows, columns[at], shares, new.centre[new_channels])


def channel_maps(observation: Observation, bands: Bands) -> list[ChannelMap]:
    """Return the map of each part."""
    axis = observation.axis
    return [
        ResampledMap(each, bands, axis) if axis else ChannelMap(each, bands)
        for each in observation.coverage
    ]


def band_counts(observation: Observation, bands: Bands) -> IndexArray:
    """Return the (band,) numbers of unflagged visibilities."""
    return np.sum([each.counts for each in channel_maps(observation, bands)], axis=0)
