"""The data of one region, as MUFFIN takes them."""

from collections.abc import Iterator, Mapping

import numpy as np

from pfb_faceted.core.geometry import Box, Float32Array
from pfb_faceted.core.state import StateSlice
from pfb_faceted.core.threads import Threads
from pfb_faceted.parallel.partition import Partition
from pfb_faceted.solvers.constants import MARGINAL, STEADY
from pfb_faceted.solvers.lines.channel import Channel
from pfb_faceted.solvers.lines.regions import Region
from pfb_faceted.solvers.muffin.cube_data import CubeData, Planes
from pfb_faceted.solvers.muffin.quadratic import Quadratic


class RegionData(CubeData):
    """The residual of the whole model, with the region's own part of it put back.

    Each band is weighted by its inverse variance, relative to the median band's.

    Args:
        channels: those of the run that have data, by position; they hold the model's residual.
        model: the run's (band, y, x) model, which is only read.
        unit: the flux of one unit of those, in Jy.
        is_fitted: whether the model is good enough for the residual to tell each band's noise.
    """

    def __init__(
        self,
        channels: Mapping[int, Channel],
        model: Float32Array,
        region: Region,
        threads: Threads,
        unit: float,
        *,
        is_fitted: bool,
    ) -> None:
        self.partition = Partition((len(region.bands), *region.box.shape), threads)
        self.unit = unit
        self._model = model
        self._is_fitted = is_fitted
        self._region = region
        self._channels = {
            index: channels[band] for index, band in enumerate(region.bands) if band in channels
        }
        self.noise = float(np.median([each.noise for each in self._channels.values()]))
        is_known = all(each.noise_doubt == 1 for each in channels.values())
        self.floors = np.full(len(region.bands), self.noise * is_known)
        self.fits = dict(zip(self._channels, threads.map(self._fit, self._channels), strict=True))
        # The model's data when the residual was last exact, in the bands where that matters.
        self._predicted = {
            index: fit.operator.forward(region.view(model)[index])
            for index, fit in self.fits.items()
            if self._channels[index].error
        }

    def _fit(self, index: int) -> Quadratic:
        channel = self._channels[index]
        fit = channel.fit(self._region.box)
        channel.set_target(fit, self._region.box, self._region.view(self._model)[index])
        ratio = np.float32(channel.believed(self.noise / fit.noise))
        # A bright line that passed for noise would cost its band the weight to be fitted.
        if not self._is_fitted and channel.misfit > STEADY:
            ratio = max(ratio, np.float32(1))
        fit.weight *= ratio**2
        fit.spectrum *= ratio**2
        fit.probe /= ratio
        fit.noise = self.noise
        return fit

    def major_cycle(self, planes: Planes) -> None:
        """Take an exact residual in the bands where the operator's error may now matter."""
        box = self._region.box

        def correct(index: int) -> None:
            fit = self.fits[index]
            channel = self._channels[index]
            part = planes(index)
            predicted = fit.operator.forward(part)
            change = predicted - self._predicted[index]
            if channel.error**2 * fit.product(change, change) > (MARGINAL * self.noise) ** 2:
                plane = self._model[self._region.first + index].copy()
                box.view(plane, Box.of(plane))[...] = part
                channel.measure(plane)
                channel.set_target(fit, box, part)
                self._predicted[index][...] = predicted

        self.partition.threads.map(correct, self._predicted)

    def state_slices(self) -> Iterator[StateSlice]:
        for index, predicted in self._predicted.items():
            yield StateSlice(f"predicted/{index}", (0,), predicted)
            yield StateSlice(f"target/{index}", (0,), self.fits[index].target)
