"""The fast solver's first model: the bright compact sources, and whatever the user gives."""

from collections.abc import Callable, Mapping

import numpy as np

from pfb_faceted.core.geometry import Float32Array, IndexArray
from pfb_faceted.solvers.components.finder import more_peaks
from pfb_faceted.solvers.components.sinc_kernel import REACH
from pfb_faceted.solvers.hypersara.band_fit import Band
from pfb_faceted.solvers.problem import Problem

_ROUNDS = 14
# Steps, over the noise: one that ends the search, and the sum of those after which the quick
# operator's errors call for an exact residual.
_SMALL_STEP, _INEXACT = 30.0, 150.0
# Gains that vary across the field put unfitted sky into the first estimates of the noise, and
# raise them about this many times.
_LEAK = 3.0


def find_sources(
    problem: Problem,
    bands: Mapping[int, Band],
    planes: Float32Array,
    measure: Callable[[Float32Array], None],
) -> IndexArray:
    """Add the sources to empty (own band, y, x) planes, and return their (source, 2) pixels.

    `measure` must give the bands their exact residuals.
    """
    peaks, unchecked = np.zeros((0, 2), np.intp), np.inf
    allowed = (
        problem.partition.sum_over_bands(sum(map(problem.allowed, bands), 0 * planes.sum(0))) > 0
    )
    varying = (band.visibilities.effects for band in bands.values())
    leak = _LEAK if problem.total(e is not None and e.screens is not None for e in varying) else 1
    for _ in range(_ROUNDS):
        if unchecked > _INEXACT:
            measure(planes)
            unchecked = 0.0
        precision = {index: band.source_precision for index, band in bands.items()}
        total, stack = problem.total(precision.values()), np.zeros((2, *allowed.shape), np.float32)
        for index, images in problem.per_band(lambda index: bands[index].source_images()).items():
            stack += precision[index] / total * images
        outer, whole = problem.partition.sum_over_bands(stack)
        known, peaks = len(peaks), more_peaks(outer, whole * allowed, total**-0.5 / leak, peaks)
        if not len(peaks):
            break
        sizes = refit_sources(problem, bands, peaks, planes, planes, is_smooth=False)
        step = problem.total(precision[index] * size**2 for index, size in sizes.items())
        step = (step / problem.total([len(bands)])) ** 0.5
        unchecked += step
        if len(peaks) == known and step < _SMALL_STEP:
            break
    return peaks


def refit_sources(
    problem: Problem,
    bands: Mapping[int, Band],
    peaks: IndexArray,
    planes: Float32Array,
    changes: Float32Array,
    *,
    is_smooth: bool,
) -> dict[int, float]:
    """Add a step of `SourceFitter.refit` to `changes`, and return its size in each band."""

    def refit(index: int) -> float:
        own = peaks[problem.allowed(index)[tuple(peaks.T)]]
        change, size = bands[index].refit(own, planes[index], is_smooth=is_smooth)
        changes[index] += change
        return size

    return problem.per_band(refit)


def adopt(start: Float32Array, plane: Float32Array, band: Band | None) -> None:
    """Replace a plane with the user's model, except around points that it would count twice."""
    is_given = np.ones(plane.shape, bool)
    for flux, *position in band.sources.points if band else ():
        if flux:
            is_given[
                tuple(slice(max(round(at) - REACH, 0), round(at) + REACH + 1) for at in position)
            ] = False
    plane[is_given] = start[is_given]
