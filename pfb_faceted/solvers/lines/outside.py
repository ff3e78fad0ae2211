"""Finding a line beyond the image, whose sidelobes would be taken for a line within it."""

from collections.abc import Iterator, Mapping

import numpy as np

from pfb_faceted.core.geometry import (
    Complex64Array,
    Float32Array,
    Float64Array,
    ImageGrid,
    IndexArray,
)
from pfb_faceted.operators.measurement.gridder import COARSEST, Gridder
from pfb_faceted.sky.components import Components
from pfb_faceted.solvers.components.sampling import ZOOM
from pfb_faceted.solvers.components.waves import waves_of
from pfb_faceted.solvers.constants import SEARCH_SIDE, SIGNIFICANCE, STEADY
from pfb_faceted.solvers.lines.bright_points import MOST_SOURCES, refit
from pfb_faceted.solvers.lines.channel import Channel
from pfb_faceted.solvers.lines.detection import SOURCE_CONTRAST, contrast_of, robust_rms
from pfb_faceted.solvers.lines.line_free import LEAST_SHARE
from pfb_faceted.solvers.lines.visibility_channel import VisibilityChannel


def add_outside(channels: Mapping[int, Channel], reach: float, empty: list[int]) -> bool:
    """Search the band with the most unexplained power, until one shows no source.

    Each source that is found is fitted in all the bands.

    Args:
        reach: the direction cosine out to which to search.
        empty: the bands that have shown nothing, and are passed over. Any other is added.

    Returns:
        Whether any source was found. The channels' statistics are then out of date.
    """
    own = {at: each for at, each in channels.items() if isinstance(each, VisibilityChannel)}
    for count in range(MOST_SOURCES if own else 0):
        index = _loudest(own, empty)
        if index is None:
            return count > 0
        channel = own[index]
        position = _highest_peak(channel, reach)
        if position is None:
            empty.append(index)
        if position is None or not channel.is_outside(position[None])[0]:
            return count > 0
        if not _add(channel, np.append(position, [0, 0, 0])):
            empty.append(index)
            return count > 0
        for other in own.values():
            if other is not channel:
                _add(other, channel.sources.shapes[-1])
    return bool(own)


def _loudest(channels: Mapping[int, VisibilityChannel], empty: list[int]) -> int | None:
    """Return the band whose χ² is furthest above the quiet ones', if that is significant."""
    powers = {at: each.power() for at, each in channels.items()}
    quiet = float(np.quantile([*powers.values()], LEAST_SHARE))
    loud = [
        at
        for at, each in channels.items()
        if at not in empty
        and (powers[at] > quiet * (1 + SIGNIFICANCE / each.count**0.5) or each.misfit > STEADY)
    ]
    return max(loud, key=powers.__getitem__, default=None)


def _add(channel: VisibilityChannel, shape: Float64Array) -> bool:
    """Fit one more source, and return whether it is kept."""
    count = len(channel.sources)
    if count >= MOST_SOURCES:
        return False
    channel.place(channel.sources + Components(shape[None], np.zeros((1, 1))))
    refit(channel)
    return len(channel.sources) > count


def _highest_peak(channel: VisibilityChannel, reach: float) -> Float64Array | None:
    """Return the row and column of the clearest peak in ever wider images of the residual."""
    grid = channel.grid
    uvw, values = channel.sample(SEARCH_SIDE**2)
    # Counting w in a baseline's length bounds the cost of the w-term.
    lengths = 2 * grid.cell * np.linalg.norm(uvw, axis=1)

    def on(zoom: int) -> tuple[Float64Array, Complex64Array]:
        is_short = (lengths * zoom < 1) | (zoom == 1)
        return uvw[is_short], values[is_short]

    def followed(position: Float64Array, zoom: int) -> tuple[Float64Array, float]:
        """Return a peak's place and its height, once it has been sought on all the baselines."""
        while True:
            zoom = max(zoom // ZOOM, 1)
            short, own = on(zoom)
            waves, frequencies = waves_of(grid, np.append(position, [0, 0, 0]), short)
            steps = zoom * np.arange(-ZOOM, ZOOM + 1)
            down, across = np.exp(-2j * np.pi * steps[:, None] * frequencies[:, None])
            image = np.abs(((down * (own * waves.conj())) @ across.T).real)
            position = position + steps[_highest(image)]
            if zoom == 1:
                return position, float(image.max())

    peaks = []
    rms = np.inf
    for zoom, side in _ladder(grid, reach):
        short, own = on(zoom)
        if not len(own):
            break
        gridder = Gridder(ImageGrid(side, side, zoom * grid.cell), short)
        image = np.abs(gridder.image(own.__getitem__, COARSEST))
        rms = (robust_rms(image) or rms) if zoom == 1 else rms
        offset = zoom * (_highest(image) - side // 2)
        position, height = followed(
            np.add(offset, np.floor_divide(grid.shape, 2), dtype=float), zoom
        )
        # A point stands out most on all the baselines, and a wide source on the short ones.
        peaks.append((max(height / rms, contrast_of(image)), position))
    contrast, position = max(peaks, key=lambda each: each[0])
    return position if contrast > SOURCE_CONTRAST else None


def _highest(image: Float32Array) -> IndexArray:
    return np.array(np.unravel_index(image.argmax(), image.shape))


def _ladder(grid: ImageGrid, reach: float) -> Iterator[tuple[int, int]]:
    """Yield the width of a pixel, in the grid's, and the side of each image to search."""
    # The corners of a wider square would be past the horizon.
    widest = 2 * min(reach, 0.5**0.5) / grid.cell
    zoom = 1
    while True:
        side = min(SEARCH_SIDE, max(2 * int(widest / zoom / 2), 32))
        yield zoom, side
        if side < SEARCH_SIDE:
            return
        zoom *= ZOOM
