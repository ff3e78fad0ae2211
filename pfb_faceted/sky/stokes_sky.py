"""The sky in several Stokes parameters, on the channels of a block of rows."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pfb_faceted.core.geometry import Float64Array, ImageGrid, IndexArray
from pfb_faceted.sky.sky import Sky


class Layer(NamedTuple):
    """An image or some components, in true Jy, and the channels that see them.

    Attributes:
        sky: an image of one parameter, or components with a plane for each (parameter, channel).
        stokes: those parameters.
        channels: (channel,) indices into the block's.
        beam_frequency: (channel,) in Hz, where the beams are taken. An image takes the first.
        factors: returns the (channel or 1, row or 1) factors on it in a span of the rows.
        is_apparent: whether each component, or all, have the beam in their flux already.
    """

    sky: Sky
    stokes: str
    channels: IndexArray
    beam_frequency: Float64Array
    factors: Callable[[slice], Float64Array] | None = None
    is_apparent: NDArray[np.bool_] | bool = False


class StokesSky(NamedTuple):
    """The sum of some layers. They are taken once, one at a time, so a cube need not fit in memory.

    Attributes:
        stokes: all the layers' parameters.
        grid: that of the images, if there are any.
        shift: the l and m of the grid's middle pixel.
    """

    stokes: str
    layers: Iterable[Layer]
    grid: ImageGrid = ImageGrid(0, 0, 0)
    shift: tuple[float, float] = (0, 0)
