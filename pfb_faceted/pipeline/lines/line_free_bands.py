"""Looking through a whole cube for the bands that hold only continuum, and for the line."""

from dataclasses import dataclass

import numpy as np

from pfb_faceted.pipeline.imaging_run import ImagingRun
from pfb_faceted.pipeline.lines.cube import Imager
from pfb_faceted.planning.line_runs import run_length, segments_of
from pfb_faceted.solvers.constants import SIGNIFICANCE
from pfb_faceted.solvers.lines.line_free import BANDPASS, Verdict, judge

# Above this peak over the noise, a continuum's slope shows even across a narrow segment.
_BRIGHT = SIGNIFICANCE / BANDPASS
# The share of the line-free bands that must change for the continuum to be fitted again.
_CHANGE = 0.2


@dataclass(frozen=True)
class Crowding:
    """The segments in which under a quarter of the bins are free of lines.

    Attributes:
        segments: the bands of each bin of each of them.
        others: the line-free bands of each of the other segments.
        planes: the number of the continuum's planes in each segment.
    """

    segments: list[list[list[int]]]
    others: list[list[int]]
    planes: int

    def groups_with(self, bands: list[list[int]]) -> list[list[int]]:
        """Return `LineFreeBands.groups`, given the bands to use of each crowded segment."""
        return _divided(sorted(bands + self.others), self.planes)


@dataclass(frozen=True)
class LineFreeBands:
    """What a look has found.

    Attributes:
        groups: the bands to which each plane of the continuum is to be fitted.
        peak, line_left: the greatest `Verdict.continuum` and `Verdict.line_left`.
        fullest: a band in which the line covers the most pixels.
        crowding: the segments whose line-free bands are too few to be trusted.
    """

    groups: list[list[int]]
    peak: float
    line_left: float
    fullest: int
    crowding: Crowding

    @property
    def is_bright(self) -> bool:
        return self.peak > _BRIGHT

    def improves_on(self, groups: list[list[int]]) -> bool:
        """Tell whether the line-free bands differ enough from some others to fit again."""
        before = {band for group in groups for band in group}
        now = {band for group in self.groups for band in group}
        return len(before ^ now) > _CHANGE * len(before)


def look_through(run: ImagingRun, imager: Imager, *, is_bright: bool = False) -> LineFreeBands:
    """Judge each segment from its dirty images. Collective.

    One rank images all of a bin, so that the outcome does not depend on their number.

    Args:
        is_bright: whether the `imager` has subtracted a bright continuum.
    """
    nband = len(run.plan.bands)
    segments = segments_of(run.plan.bands)
    groups = []
    crowded = []
    others = []
    sizes = np.zeros(nband)
    peak = 0.0
    line_left = 0.0
    for segment in segments or [range(nband)]:
        bins = np.array_split(segment, min(len(segment), run_length(run.plan.grid.box.size)))
        verdict = _judge_bins(run, bins, imager)
        peak = max(peak, verdict.continuum)
        line_left = max(line_left, verdict.line_left)
        sizes[[each[len(each) // 2] for each in bins]] = verdict.line_sizes
        free = [band for at in np.flatnonzero(verdict.is_free) for band in bins[at].tolist()]
        if not (free and segments):
            continue
        groups.append(free)
        if verdict.line_left:
            crowded.append([each.tolist() for each in bins])
        else:
            others.append(free)
    # A bright continuum needs a slope, which a lone segment gives only in two halves.
    planes = 2 if len(groups) == 1 and (is_bright or peak > _BRIGHT) else 1
    fullest = int(sizes.argmax()) if sizes.any() else nband // 2
    crowding = Crowding(crowded, others, planes)
    return LineFreeBands(_divided(groups, planes), peak, line_left, fullest, crowding)


def _divided(groups: list[list[int]], count: int) -> list[list[int]]:
    parts = (part for group in groups for part in np.array_split(group, count))
    return [part.tolist() for part in parts if len(part)]


def _judge_bins(run: ImagingRun, bins: list[np.ndarray], imager: Imager) -> Verdict:
    world = run.world
    shape = run.plan.grid.shape
    own = np.array_split(np.arange(len(bins)), world.size)[world.rank].tolist()
    bin_of = {band: at for at in own for band in bins[at].tolist()}
    bands = list(bin_of)
    images = np.zeros((len(bins), *shape), np.float32)
    weights = np.zeros(len(bins))
    beams = np.zeros(len(bins))
    length = run_length(run.plan.grid.box.size)
    for first in range(0, len(bands), length):
        for dirty in imager(bands[first : first + length]):
            at = bin_of[dirty.band]
            weights[at] += dirty.weight
            images[at] += np.float32(dirty.weight / weights[at]) * (dirty.image - images[at])
            beams[at] = dirty.beam
    weights, beams = world.sum([weights, beams])
    if world.size > 1:
        for plane in images:
            plane[...] = world.sum_image(plane)
    # In units of their peak, the images' squares stay within single precision.
    images /= max(images.max(), -images.min()) or 1
    beam = float(np.median(beams[weights > 0])) if weights.any() else 1.0
    lowest, highest = run.plan.bands.centre[[bins[0][0], bins[-1][-1]]].tolist()
    span = 2 * (highest - lowest) / (highest + lowest or 1)
    return judge(images, weights / (weights.max() or 1), beam, span, run.threads)
