"""Imaging a run's residual, and looking in it for what the model holds or lacks."""

from collections.abc import Mapping, Sequence

import numpy as np
from scipy import ndimage

from pfb_faceted.core.geometry import Box, Float32Array
from pfb_faceted.parallel.partition import Partition
from pfb_faceted.solvers.lines.channel import Channel
from pfb_faceted.solvers.lines.detection import Detections, Instrument, detect, noise_of
from pfb_faceted.solvers.lines.regions import Region
from pfb_faceted.solvers.lines.scales import Mask, reach_of
from pfb_faceted.solvers.lines.troughs import absorbed_pixels

# The bands whose noise is drawn, to learn how it falls with smoothing.
_DRAWS = 8


def search(
    partition: Partition,
    channels: Mapping[int, Channel],
    model: Float32Array,
    regions: Sequence[Region],
    common_variance: float,
    *,
    is_fitted: bool,
) -> Detections:
    """Find the line, given the channels that hold the residual of a (band, y, x) model.

    Args:
        regions: those that hold the model.
        common_variance: as in `Instrument`.
        is_fitted: whether the model has been solved in full, and not only to clear the sidelobes.
    """
    whole = partition.image
    residual = partition.new_planes()
    restored = partition.new_planes()
    troughs: list[tuple[int, Box, Mask]] = []

    def fill(index: int) -> None:
        channel = channels[index]
        image = channel.image()
        scale = np.float32(1 / noise_of(image, channel.noise))
        restored[index] = residual[index] = scale * image
        area = np.float32(max(2 * np.pi * channel.beam**2, 1))
        for region in (each for each in regions if index in each.bands):
            frame = region.box.padded(reach_of(channel.beam)) & whole
            part = np.zeros(frame.shape, np.float32)
            region.box.view(part, frame)[...] = scale * region.box.view(model[index], whole)
            seen = ndimage.gaussian_filter(part, channel.beam, mode="constant")
            frame.view(restored[index], whole)[...] += area * seen
            if is_fitted:
                left = frame.view(residual[index], whole)
                troughs.append((index, frame, absorbed_pixels(part, left, channel.beam)))

    partition.threads.map(fill, channels)
    drawn = list(channels.values())[:: max(len(channels) // _DRAWS, 1)]
    instrument = Instrument(
        np.array(partition.threads.map(lambda each: each.noise_image(), drawn)),
        min(channels.values(), key=lambda each: each.noise).psf(),
        float(np.median([each.beam for each in channels.values()])),
        common_variance,
    )
    found = detect(restored, residual, instrument, partition.threads)
    for index, frame, pixels in troughs:
        frame.view(found.within_emission[index], whole)[pixels] = True
    return found
