"""Leaving out channels that average many others, as ALMA's CH_AVG windows do."""

import logging
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from pfb_faceted.io.ms.observation import Observation
from pfb_faceted.planning.default_grid import bands_for
from pfb_faceted.settings import Reading

log = logging.getLogger(__name__)

# A channel is far wider than others, or than a band, from this factor on.
_FAR_WIDER = 2.5

Masks = list[NDArray[np.bool_]]


def without_wide_channels(settings: Reading, observation: Observation) -> Observation:
    """Return the data less any channel that would put a wide mean into one narrow band."""
    covering = _covering(observation)
    if not any(each.any() for each in covering):
        return observation
    finer = observation.without(covering).within_line_range()
    if not finer.visibilities:
        return observation
    count = settings.nband and min(settings.nband, len(finer.channels()[0]))
    bands = bands_for(replace(settings, nband=count), finer)
    is_wide = []
    for part, own in zip(observation.parts, covering, strict=True):
        window = part.window
        band_widths = bands.width[bands.index_of(window.frequency * part.frame_factor).clip(0)]
        is_wide.append(own & (window.width > _FAR_WIDER * band_widths))
        if count := int(is_wide[-1].sum()):
            log.warning(
                "Left out %d channel(s) of spectral window %d of %s, each far wider than its band;"
                " --spws chooses the windows.",
                count,
                window.index,
                part.ms.name,
            )
    return observation.without(is_wide)


def _covering(observation: Observation) -> Masks:
    """Return each part's (channel,) mask of the chosen channels that hold far narrower ones."""
    parts = observation.parts
    frequency = np.concatenate([part.frequency for part in parts])
    width = np.concatenate([part.window.width[part.chosen] for part in parts])
    masks = []
    for part in parts:
        window = part.window
        narrow = np.sort(frequency[_FAR_WIDER * width < np.median(window.width)])
        low, high = (
            np.searchsorted(narrow, window.frequency + side * window.width) for side in (-0.5, 0.5)
        )
        masks.append(part.chosen & (high - low > 1))
    return masks
