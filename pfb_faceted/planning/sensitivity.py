"""The noise and the beam that an image will have, from a sample of the data."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from scipy import fft

from pfb_faceted.core.column_storage import ColumnStorage
from pfb_faceted.core.communicator import SerialCommunicator
from pfb_faceted.core.geometry import LIGHT_SPEED, Float32Array, Float64Array, ImageGrid
from pfb_faceted.core.groups import Groups
from pfb_faceted.core.visibilities import Visibilities
from pfb_faceted.io.ms.observation import Coverage, usable_mask
from pfb_faceted.io.ms.row_blocks import EmptyColumnError, read_rows
from pfb_faceted.io.ms.weight_columns import WeightColumns
from pfb_faceted.operators.restoration.restoring_beam import RestoringBeam, fit_beam
from pfb_faceted.operators.restoration.weighting import Weighting, imaging_weights
from pfb_faceted.planning.data_sources import MsSource

# About so many visibilities are sampled, from at most so many bands.
_SAMPLE = 2_000_000
_MOST_BANDS = 8
# The greatest side of the PSF that is fitted.
_SIDE = 512


@dataclass
class _Sample:
    """Some of one band's visibilities in one spectral window.

    Attributes:
        uvw: (visibility, 3) in wavelengths.
        weight: (visibility,) their weights, raised to stand for those that are not sampled.
        variance: the mean of weight · |noise|²; NaN if it cannot be measured.
    """

    uvw: Float64Array
    weight: Float64Array
    variance: float


def expected_image(
    source: MsSource, weighting: Weighting
) -> tuple[float | None, RestoringBeam | None]:
    """Return the rms in Jy/beam and the restoring beam of the MFS image, where they are known."""
    grid = source.coordinates.grid
    with_data = np.flatnonzero(source.counts)
    chosen = with_data[np.unique(np.linspace(0, len(with_data) - 1, _MOST_BANDS).astype(int))]
    small = ImageGrid(min(grid.ny, _SIDE), min(grid.nx, _SIDE), grid.cell)
    psf = np.zeros(small.shape)
    total = 0.0
    variance = 0.0
    for band in chosen.tolist():
        share = _SAMPLE / len(chosen) / source.counts[band]
        samples = []
        with suppress(EmptyColumnError):
            found = (_sample(source, each, band, share) for each in source.observation.coverage)
            samples = [each for each in found if each]
        if not samples:
            continue
        uvw = np.concatenate([each.uvw for each in samples])
        natural = np.concatenate([each.weight for each in samples])
        variances = np.concatenate([each.variance / (2 * each.weight) for each in samples])
        weights = _imaging_weights(uvw, natural, grid, weighting)
        total += natural.sum()
        variance += natural.sum() ** 2 * (np.square(weights, dtype=float) @ variances)
        psf += natural.sum() * _psf(uvw, weights, small)
    if not total:
        return None, None
    noise = variance**0.5 / total * (source.counts[chosen].sum() / source.counts.sum()) ** 0.5
    beam = fit_beam((psf / total).astype(np.float32), grid.cell)
    return (float(noise) if np.isfinite(noise) else None), beam


def _sample(source: MsSource, coverage: Coverage, band: int, share: float) -> _Sample | None:
    """Read about a share of a part's visibilities in a band: some pairs of channels, and rows."""
    part = coverage.part
    is_in_band = source.bands.index_of(part.window.frequency * part.frame_factor) == band
    own = np.flatnonzero(is_in_band & (coverage.counts > 0))
    if not len(own):
        return None
    pairs = max(int(share * len(own) / 2), 1)
    starts = ((np.arange(pairs) + 0.5) * len(own) / pairs).astype(int)
    channels = np.unique(own[np.maximum([starts - 1, starts], 0)])
    row_share = share * len(own) / len(channels)
    generator = np.random.default_rng(0)
    column = part.columns[0]
    rows: dict[str, list[np.ndarray]] = {"uvw": [], "weight": []}
    estimates = []
    blocks = read_rows(part, channels, columns=[column], weights=WeightColumns(part), flags=True)
    for block in blocks:
        data = block.values[column][..., list(part.factors)]
        weights = np.broadcast_to(block.weights[..., list(part.factors)], data.shape).astype(float)
        mask = usable_mask(block, part, source.observation.selection)
        mask &= (np.isfinite(data) & (data != 0) & (weights > 0) & (weights < np.inf)).all(axis=2)
        variances = np.divide(1, weights, out=np.full(data.shape, np.nan), where=mask[..., None])
        order = np.lexsort((block.time, *block.antennas[::-1]))
        estimates.append(_variance(data[order], variances[order]))
        uvw = block.uvw[:, None] * (block.frequency[:, None] / LIGHT_SPEED)
        mask &= np.abs(uvw[..., :2]).max(axis=2) * source.coordinates.grid.cell < 0.5
        mask &= generator.random((len(mask), 1)) < row_share
        rows["uvw"].append(uvw[mask])
        rows["weight"].append(data.shape[2] ** 2 / variances[mask].sum(axis=1))
    weight = np.concatenate(rows["weight"])
    if not len(weight):
        return None
    weight *= coverage.counts[own].sum() / len(weight)
    known = [each for each in estimates if each < np.inf]
    return _Sample(np.concatenate(rows["uvw"]), weight, float(np.median(known or [np.nan])))


def _variance(data: np.ndarray, variances: Float64Array) -> float:
    """Return the mean of weight · |noise|² from (row, channel, hand) values and inverse weights.

    Neighbours in time, in frequency and in polarisation see nearly one sky, which can only raise
    their differences. Smoothing lowers those in frequency, so they serve only if no other can.
    """
    estimates = {}
    for axis in range(3):
        later, earlier = ((slice(None),) * axis + (e,) for e in (np.s_[1:], np.s_[:-1]))
        with np.errstate(all="ignore"):
            squares = np.abs(data[later] - data[earlier]).astype(float) ** 2
            squares /= variances[later] + variances[earlier]
        squares = squares[squares > 0]
        if len(squares):
            estimates[axis] = float(np.median(squares) / np.log(2))
    if 2 in estimates:
        estimates.pop(1, None)
    return min(estimates.values(), default=np.inf)


def _imaging_weights(
    uvw: Float64Array, natural: Float64Array, grid: ImageGrid, weighting: Weighting
) -> Float32Array:
    weight = (natural / natural.mean()).astype(np.float32)
    one = Groups.of(np.zeros(len(uvw), np.intp), SerialCommunicator(), ColumnStorage())
    visibilities = Visibilities(uvw, np.zeros(len(uvw), np.complex64), weight, one, one)
    return imaging_weights(visibilities, weight, grid, weighting)


def _psf(uvw: Float64Array, weights: Float32Array, grid: ImageGrid) -> Float64Array:
    """Return a (y, x) PSF that is good near its middle, from the nearest cells."""
    rows = np.rint(uvw[:, 1] * grid.cell * grid.ny).astype(np.intp) % grid.ny
    columns = np.rint(-uvw[:, 0] * grid.cell * grid.nx).astype(np.intp) % grid.nx
    cells = np.bincount(rows * grid.nx + columns, weights, grid.ny * grid.nx).reshape(grid.shape)
    return np.asarray(fft.fftshift(fft.fft2(cells).real))
