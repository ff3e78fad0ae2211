"""Overlapping facets and their tapers (Thouvenin et al., section 2.4.2)."""

from dataclasses import dataclass

import numpy as np

from pfb_faceted.core.geometry import Box, Float32Array, split_evenly

_RAMP_END = 1e-3


@dataclass(frozen=True)
class Facet:
    """A box whose taper D is the outer product of the (y,) `down` and the (x,) `across`."""

    box: Box
    down: Float32Array
    across: Float32Array


def tapered_facets(shape: tuple[int, int], counts: tuple[int, int], overlap: float) -> list[Facet]:
    """Return facets, row by row, whose tapers sum to one at every pixel.

    Each is a tile extended towards the first row and column, so that it overlaps those neighbours.

    Args:
        shape: the image's (y, x) in pixels.
        counts: the numbers of facets along y and x.
        overlap: the fraction of a facet's side, at most 0.5, shared with such a neighbour.
    """
    rows = _tapers(shape[0], counts[0], overlap)
    columns = _tapers(shape[1], counts[1], overlap)
    return [
        Facet(Box(top, top + len(down), left, left + len(across)), down, across)
        for top, down in rows
        for left, across in columns
    ]


def _tapers(length: int, count: int, overlap: float) -> list[tuple[int, Float32Array]]:
    """Return the first pixel and the trapezoid of each facet along one axis."""
    shared = min(int(length / count * overlap / (1 - overlap) + 1e-9), length // count)
    ramp = np.linspace(_RAMP_END, 1 - _RAMP_END, shared)
    tapers = []
    for start, stop in split_evenly(length, count):
        taper = np.ones(stop - start)
        if stop < length:
            taper[len(taper) - shared :] = 1 - ramp
        if start > 0:
            start = start - shared
            taper = np.concatenate([ramp, taper])
        tapers.append((start, taper.astype(np.float32)))
    return tapers
