"""The factors on the correlations whose sum is one Stokes parameter."""

from typing import Any

import numpy as np

from pfb_faceted.core.geometry import Complex64Array, IndexArray
from pfb_faceted.core.stokes import JONES_ENTRIES, coherency, feeds_of
from pfb_faceted.io.instrument.quartical_gains import GainTable
from pfb_faceted.io.ms.selection import SelectedWindow

# A correlation that the feeds' rotation mixes in by less than this is not needed. The antennas of
# a compact array differ in their parallactic angles by about as much.
_NEGLIGIBLE = 1e-3


def varying_factors(
    part: SelectedWindow, gains: GainTable | None, chunk: dict[str, Any], channels: IndexArray
) -> Complex64Array:
    """Return the (row, channel, correlation) factors, with the gains and the rotation undone.

    They give the part's parameter of P₁⁻¹ G₁⁻¹ V G₂⁻ᴴ P₂⁻ᴴ, and are NaN where a gain is flagged.
    """
    entries = [JONES_ENTRIES.get(name, (0, 0)) for name in part.window.correlations]
    feeds = feeds_of(part.window.correlations)
    matrix = np.zeros((2, 2), complex)
    if part.stokes == "I" or not feeds:
        for hand, factor in part.factors.items():
            matrix[entries[hand]] = factor
    else:
        matrix = coherency(feeds, part.stokes).conj() / 2
    matrices = np.broadcast_to(matrix, (len(chunk["ANTENNA1"]), 2, 2))
    if part.feed_rotation:
        first, second = part.feed_rotation.matrices(chunk)
        matrices = first.conj() @ matrices @ second.mT
        matrices[np.abs(matrices) < _NEGLIGIBLE] = 0
    if gains:
        return gains.stokes_factors(chunk, channels, matrices.astype(np.complex64))
    rows, columns = np.transpose(entries)
    factors = matrices[:, None, rows, columns].astype(np.complex64)
    return np.broadcast_to(factors, (len(factors), len(channels), len(entries)))
