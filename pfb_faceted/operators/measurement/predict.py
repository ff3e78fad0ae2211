"""The measurement equation: from a sky, through a chain of Jones terms, to the correlations."""

from collections.abc import Iterator

import numpy as np

from pfb_faceted.core.column_storage import ColumnStorage
from pfb_faceted.core.geometry import LIGHT_SPEED, Complex64Array, Float32Array
from pfb_faceted.core.groups import Column
from pfb_faceted.core.rows import Rows
from pfb_faceted.core.stokes import feeds_of
from pfb_faceted.core.threads import Threads
from pfb_faceted.jones.chain import Chain
from pfb_faceted.jones.term import CENTRE, directions_of
from pfb_faceted.operators.measurement.direct_sum import DirectSum
from pfb_faceted.operators.measurement.operator import Operator
from pfb_faceted.sky.stokes_sky import Layer, StokesSky

# A Stokes parameter, a screen of the gains, and the (channel, row) transform of their product.
_Transform = tuple[str, int, Complex64Array]


def predict(
    sky: StokesSky,
    rows: Rows,
    chain: Chain,
    accuracy: float,
    nthreads: int = 1,
    storage: ColumnStorage | None = None,
) -> Column:
    """Return a function that gives the (row, channel, correlation) Jy of a span of the rows.

    Until then, it keeps one value for each Stokes parameter of the sky. Only gains that are
    matrices and go to the operator make it keep one for each correlation.

    Args:
        sky: about the centre of the rows' uvw.
        rows: all that are wanted, since each image is transformed once for each batch of them.
        chain: the terms to apply.
        accuracy: the relative rms error of an image's transform, at least 1e-6.
        nthreads: for the transforms.
        storage: for those values.
    """
    storage = storage or ColumnStorage()
    gains = chain.gains
    mixes = bool(gains and not gains.is_scalar and feeds_of(rows.correlations))
    shape = len(rows.correlations if mixes else sky.stokes), len(rows.channels), len(rows)
    flat = storage.new(int(np.prod(shape)), np.complex64)
    for at in storage.spans(len(flat)):
        flat[at] = 0
    values = flat.reshape(shape)
    transforms = _Transforms(sky, chain, accuracy, Threads(nthreads))
    for layer in sky.layers:
        step = max(storage.batch // transforms.width(layer), 1)
        for at in storage.spans(len(rows), step):
            block = rows.take(at, layer.channels)
            factors = layer.factors(at).astype(np.float32) if layer.factors else 1
            if block.delay is not None:
                turns = np.outer(block.frequency / LIGHT_SPEED, block.delay)
                factors = factors * np.exp(-2j * np.pi * turns)
            for stokes, screen, seen in transforms.of(layer, block):
                seen *= factors
                if mixes:
                    values[:, layer.channels, at] += chain.responses(block, stokes, screen) * seen
                    continue
                if gains:
                    seen *= gains.on_intensity(block, screen)
                values[sky.stokes.index(stokes), layer.channels, at] += seen

    def correlations(at: slice) -> Complex64Array:
        if mixes:
            return values[..., at].T
        block = rows.take(at)
        pairs = zip(sky.stokes, values[..., at], strict=True)
        return np.transpose(sum(chain.responses(block, stokes) * own for stokes, own in pairs))

    return correlations


class _Transforms:
    """Those of the layers of one sky, under the beams and each screen of the gains."""

    def __init__(self, sky: StokesSky, chain: Chain, accuracy: float, threads: Threads) -> None:
        self._sky = sky
        self._beams = chain.beams
        self._gains = gains = chain.gains
        self._accuracy = accuracy
        self._threads = threads
        self._screens: Float32Array = np.ones((1, 1), np.float32)
        if gains:
            pixels = directions_of(sky.grid, sky.grid.box, sky.shift)
            self._screens = gains.screens(pixels if gains.varies_with_direction else CENTRE)

    def width(self, layer: Layer) -> int:
        """Return how many values `of` holds at once for each row."""
        screens = len(self._screens) if len(layer.sky.components) else 1
        return len(layer.stokes) * len(layer.channels) * screens

    def of(self, layer: Layer, rows: Rows) -> Iterator[_Transform]:
        """Yield a layer's transforms, for rows that have just its channels."""
        return (self._summed if len(layer.sky.components) else self._degridded)(layer, rows)

    def _degridded(self, layer: Layer, rows: Rows) -> Iterator[_Transform]:
        grid, shift = self._sky.grid, self._sky.shift
        uvw = np.multiply.outer(rows.frequency / LIGHT_SPEED, rows.uvw).reshape(-1, 3)
        effects = self._beams.effects(rows, grid, layer.beam_frequency[0]) if self._beams else None
        operator = Operator(grid, uvw, effects=effects, nthreads=self._threads.count, shift=shift)
        for number, screen in enumerate(self._screens):
            if (image := screen * layer.sky.model).any():
                values = operator.predict(layer.sky.with_image(0, image), self._accuracy)
                yield layer.stokes, number, values.reshape(-1, len(rows))

    def _summed(self, layer: Layer, rows: Rows) -> Iterator[_Transform]:
        components, gains, beams = layer.sky.components, self._gains, self._beams
        offsets, widths = components.on_sky(self._sky.grid)
        directions = offsets.T + CENTRE
        screens = np.ones((1, len(components)))
        if gains:
            # Sources outside were fitted to data that had been divided by the reference gain.
            is_outside = components.is_outside
            screens = np.vstack([gains.screens(directions) * ~is_outside, is_outside])
        fluxes = components.fluxes.reshape(len(components), len(layer.stokes), -1)
        stokes, numbers = np.nonzero(fluxes.any(axis=2).T @ (screens.T != 0))
        # (channel, component, transform)
        fluxes = fluxes.transpose(2, 0, 1)[..., stokes] * screens.T[:, numbers]
        direct_sum = DirectSum(offsets, widths)
        values = np.zeros((len(stokes), len(rows.channels), len(rows)), np.complex64)
        pointings = beams.keys(rows)[:, 0] if beams else np.zeros(1, np.intp)
        for pointing in np.unique(pointings).tolist():
            own = np.flatnonzero(pointings == pointing) if beams else slice(None)
            seen = fluxes
            if beams:
                power = beams.power(pointing, layer.beam_frequency, directions)
                seen = fluxes * np.where(layer.is_apparent, 1, power)[..., None]
            if seen.any():
                uvw = rows.uvw[own]
                values[..., own] = direct_sum.of_channels(uvw, rows.frequency, seen, self._threads)
        return zip((layer.stokes[each] for each in stokes), numbers.tolist(), values, strict=True)
