"""A penalty on flux where the model has found nothing significant.

The wavelet prior is light, so that it does not bias the sources. Alone, it would let the positive
half of the noise, and of any calibration errors, into the empty part of the field. This is a
reweighted l1 norm of the pixels, with weights from the model as the array sees it: they fall to
nothing on and around a source.
"""

from collections.abc import Mapping

import numpy as np
from scipy import fft

from pfb_faceted.core.geometry import Float32Array
from pfb_faceted.operators.measurement.uv_cells import beam_deviation
from pfb_faceted.solvers.constants import MARGINAL
from pfb_faceted.solvers.problem import Problem


class EmptySkyPenalty:
    """Sees the band-summed model through a Gaussian like the natural beam.

    Args:
        medians: for each of `problem.bands`, the uv distance within which half its weight lies.
    """

    def __init__(self, problem: Problem, medians: Mapping[int, float]) -> None:
        self.problem = problem
        self._count = problem.total([len(medians)])
        median = problem.total(medians.values()) / self._count * problem.grid.cell
        self._width = beam_deviation(median, problem.grid.shape)

    def l1_weight(
        self, planes: Float32Array, shares: Mapping[int, float], image_noise: float
    ) -> Float32Array:
        """Return the (y, x) l1 weight. It is collective over the data workers.

        Args:
            planes: the (own band, y, x) model.
            shares: the bands' weights, which are one on average.
            image_noise: the rms of the natural dirty image of an average band.
        """
        partition = self.problem.partition.of_data_workers()
        noise = image_noise / self._count**0.5
        total = np.zeros(self.problem.grid.shape, np.float32)
        for index, share in shares.items():
            total += np.float32(share / self._count / noise) * planes[index]
        seen = _blur(partition.sum_planes(total), self._width)
        return np.float32(MARGINAL * noise) / (1 + seen**2)


def _blur(image: Float32Array, width: float) -> Float32Array:
    """Convolve with a Gaussian whose peak is one."""
    shape = [fft.next_fast_len(size + min(int(4 * width), size), True) for size in image.shape]
    distances = (np.minimum(np.arange(size), size - np.arange(size)) for size in shape)
    down, across = (fft.fft(np.exp(-0.5 * (each / width) ** 2)).real for each in distances)
    spectrum = fft.rfft2(image, shape)
    spectrum *= np.outer(down, across[: spectrum.shape[1]]).astype(np.float32)
    return np.maximum(fft.irfft2(spectrum, shape)[: image.shape[0], : image.shape[1]], 0)
