"""The Stokes parameters in terms of the correlations, by the IAU's conventions."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

STOKES = "IQUV"
# The row and column of each correlation in a coherency or a Jones matrix.
JONES_ENTRIES = {
    first + second: (feeds.index(first), feeds.index(second))
    for feeds in ("RL", "XY")
    for first in feeds
    for second in feeds
}
_SUM = [[1, 0], [0, 1]]
_DIFFERENCE = [[1, 0], [0, -1]]
_REAL_CROSS = [[0, 1], [1, 0]]
_IMAGINARY_CROSS = [[0, 1j], [-1j, 0]]
_COHERENCIES = {
    "XY": dict(zip(STOKES, (_SUM, _DIFFERENCE, _REAL_CROSS, _IMAGINARY_CROSS), strict=True)),
    "RL": dict(zip(STOKES, (_SUM, _REAL_CROSS, _IMAGINARY_CROSS, _DIFFERENCE), strict=True)),
}


def feeds_of(correlations: Sequence[str]) -> str | None:
    """Return RL or XY, or None if the correlations are of neither or of both."""
    found = [feeds for feeds in _COHERENCIES if any(set(e) <= set(feeds) for e in correlations)]
    return found[0] if len(found) == 1 else None


def coherency(feeds: str, stokes: str) -> NDArray[np.complex128]:
    """Return the (2, 2) correlations of one unit of a parameter.

    The parameter is half the sum of the measured correlations times the conjugates of these.
    """
    return np.array(_COHERENCIES[feeds][stokes], complex)


def needed_for(feeds: str, stokes: str) -> list[str]:
    """Return the two correlations that a parameter is made of."""
    return [feeds[row] + feeds[column] for row, column in np.argwhere(coherency(feeds, stokes))]


def factors_for(correlations: Sequence[str], stokes: str) -> dict[int, complex]:
    """Return those on the correlations whose sum is a parameter, by index, if all are there."""
    if stokes in correlations:
        return {correlations.index(stokes): 1.0}
    feeds = feeds_of(correlations)
    if not feeds or not set(needed_for(feeds, stokes)) <= set(correlations):
        return {}
    matrix = coherency(feeds, stokes).conj() / 2
    return {correlations.index(e): matrix[JONES_ENTRIES[e]] for e in needed_for(feeds, stokes)}


def label_of(stokes: str, pol: Sequence[str]) -> str:
    """Return what a file's name has for one of the parameters `pol`, as WSClean writes it."""
    return "" if len(pol) == 1 else f"-{stokes}"
