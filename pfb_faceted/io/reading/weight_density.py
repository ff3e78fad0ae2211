"""A pass over the weights alone, which sums them in the cells of WSClean's weighting grid."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from pfb_faceted.core.geometry import LIGHT_SPEED, Bands, Float64Array, ImageGrid, IndexArray
from pfb_faceted.io.ms.observation import Observation, usable_mask
from pfb_faceted.io.ms.row_blocks import read_rows
from pfb_faceted.io.ms.weight_columns import WeightColumns
from pfb_faceted.operators.restoration.weight_grid import cell_keys

# The (cell,) ascending keys of the cells that hold rows, and their sums of weights.
Density = tuple[IndexArray, Float64Array]


def merged(pieces: Sequence[Density]) -> Density:
    """Return the sums of some pieces, whose keys may repeat and be in any order."""
    keys, at = np.unique(np.concatenate([keys for keys, _ in pieces]), return_inverse=True)
    values = np.concatenate([sums for _, sums in pieces])
    return keys, np.bincount(at, values, len(keys)).astype(float, copy=False)


def weight_densities(
    observation: Observation,
    bands: Bands,
    grid: ImageGrid,
    groups: Mapping[int, Sequence[int]],
    share: tuple[float, float] = (0, 1),
) -> dict[int, Density]:
    """Return that of each group of bands. As in WSClean, data outside the uv range count too.

    Args:
        grid: as for `cell_keys`.
        share: the fractions of the rows at which to start and to stop.
    """
    selection = replace(observation.selection, uv_range=None)
    pieces = {number: [(np.zeros(0, np.intp), np.zeros(0))] for number in groups}
    for part in observation.parts:
        band_of = bands.index_of(part.window.frequency * part.frame_factor)
        wanted = [band for group in groups.values() for band in group]
        channels = np.flatnonzero(part.chosen & np.isin(band_of, wanted))
        if not len(channels):
            continue
        per_metre = part.window.frequency[channels] / LIGHT_SPEED
        weights = WeightColumns(part)
        blocks = read_rows(part, channels, observation.centre, share, weights=weights, flags=True)
        for rows in blocks:
            mask = usable_mask(rows, part, selection)
            least = len(part.hands) * rows.weights[..., part.hands].min(axis=2)
            keys = cell_keys(grid, rows.uvw[:, None, :2] * per_metre[:, None])
            # Another polarisation may have data where this one has none, so those cells are kept.
            least = np.where(mask & (least > 0) & np.isfinite(least), least, 0)
            mask = keys >= 0
            for number, group in groups.items():
                at = np.isin(band_of[channels], group)
                own = pieces[number]
                own.append((keys[:, at][mask[:, at]], least[:, at][mask[:, at]]))
                if sum(len(each) for each, _ in own[1:]) > len(own[0][0]):
                    own[:] = [merged(own)]
    return {number: merged(own) for number, own in pieces.items()}
