"""A line cube's visibilities in groups of bands, and in channels as wide as does no harm."""

from dataclasses import replace
from itertools import pairwise

import numpy as np

from pfb_faceted.core.channels import ChannelAxis
from pfb_faceted.core.geometry import Bands, IndexArray
from pfb_faceted.core.visibilities import Visibilities
from pfb_faceted.operators.measurement.gridder import ACCURACY
from pfb_faceted.operators.measurement.operator import Operator, operator_of
from pfb_faceted.planning.data_sources import MsSource
from pfb_faceted.solvers.lines.binned_line import BinnedLine

# Averaging channels may take this share of a source's flux at the image's corner, or less if the
# continuum is so bright that it would show. At most so many channels are averaged.
_SMEARING = 1e-3
_MOST_AVERAGED = 256


class GroupedData:
    """The data with a band for each group.

    Args:
        whole: the cube's data.
        groups: its bands in each group, in ascending order.
        peak: the continuum's, over its noise.
        line: what `subtract_line` subtracts. No channels of two of its bins are averaged.

    Attributes:
        source: reads the groups.
    """

    def __init__(
        self, whole: MsSource, groups: list[list[int]], peak: float, line: BinnedLine | None = None
    ) -> None:
        self.groups = groups
        self._line = line
        self._bands = whole.bands
        self._grid = whole.coordinates.grid
        nband = len(whole.bands)
        self._bin_of = line.bin_of_bands(nband) if line else np.full(nband, -1)
        used = np.concatenate(groups)
        starts = np.cumsum([0, *map(len, groups[:-1])])
        wide = Bands.from_starts(self._bands.centre[used], self._bands.width[used], starts)
        wide = replace(wide, lowest_channel=self._bands.lowest_channel[used][starts])
        self.source = whole.regrouped(np.isin(np.arange(nband), used), wide)
        # Averaging over a range φ of phases loses φ² / 24 of the amplitude.
        phase = (24 * min(_SMEARING, 1 / peak)) ** 0.5
        corner = self._grid.cell * np.hypot(*self._grid.shape) / 2
        share = phase / (2 * np.pi * whole.observation.longest * corner)
        frequency, width = self.source.observation.channels()
        count = min(int(np.min(share * frequency / width)), _MOST_AVERAGED)
        if count > 1 and not whole.gain_lookup:
            labels = np.array(
                [wide.index_of(frequency), self._bin_of[self._bands.index_of(frequency)]]
            )
            axis = _averaged(ChannelAxis(frequency, width), labels, count)
            self.source = self.source.resampled(axis)

    def subtract_line(self, group: int, band: Visibilities, nthreads: int) -> None:
        """Take the line out of this rank's visibilities of one group, in place."""
        if not (self._line and self._line.voxels.size and len(band.vis)):
            return
        bins = band.column(lambda at: self._bins_in(band, at), np.int32)
        screened = operator_of(self._grid, band, nthreads) if band.effects else None
        for own in sorted(set(self._bin_of[self.groups[group]].tolist()) - {-1}):
            plane = self._line.plane(own) / np.float32(band.unit)
            rows = np.flatnonzero(bins == own)
            if screened:
                band.vis[rows] -= screened.forward(plane, ACCURACY)[rows]
            elif len(rows):
                plain = Operator(self._grid, band.uvw[rows], nthreads=nthreads)
                band.vis[rows] -= plain.forward(plane, ACCURACY)

    def _bins_in(self, band: Visibilities, at: slice) -> IndexArray:
        """Return the line's bins of a span of visibilities."""
        frequency = np.full(len(band.vis[at]), band.mean_frequency)
        if band.channel_offsets is not None:
            frequency += band.mean_frequency * band.channel_offsets[at].astype(float)
        # Edges between the channels, which no rounding of their frequencies can cross.
        edges = self._bands.centre[1:] - self._bands.width[1:] / 2
        return np.asarray(self._bin_of[np.searchsorted(edges, frequency)])


def _averaged(channels: ChannelAxis, labels: IndexArray, count: int) -> ChannelAxis:
    """Join up to `count` channels that touch and agree in all their (kind, channel) labels."""
    is_apart = channels.low[1:] - channels.high[:-1] > channels.width[1:] / 2
    breaks = 1 + np.flatnonzero(is_apart | np.diff(labels).any(axis=0))
    edges: list[tuple[float, float]] = []
    for first, stop in pairwise([0, *breaks.tolist(), len(channels.centre)]):
        pieces = np.array_split(np.arange(first, stop), -((first - stop) // count))
        between = [(channels.centre[e[0] - 1] + channels.centre[e[0]]) / 2 for e in pieces[1:]]
        edges += pairwise([channels.low[first], *between, channels.high[stop - 1]])
    low, high = np.transpose(edges)
    return ChannelAxis((low + high) / 2, high - low)
