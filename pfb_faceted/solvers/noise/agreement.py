"""How groups of visibilities agree with the model, and how the solve has weighed them.

A group's gain is the factor on the model's visibilities that fits its data best.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pfb_faceted.core.geometry import Complex64Array, Float32Array, Float64Array, IndexArray
from pfb_faceted.core.groups import weighted_medians
from pfb_faceted.core.visibilities import Visibilities
from pfb_faceted.operators.kernels.jit import inlined, kernel
from pfb_faceted.solvers.constants import DISAGREEMENT, NOISY, SIGNIFICANCE

# With r the residual and m the model: the count; the sums of weight, of weight · |r|² and of
# weight · |m|², under the given weights and the learned ones; and the parts of Σ learned · m* r.
_NAMES: tuple[str, ...] = (
    "count",
    "given",
    "learned",
    "chi2",
    "learned_chi2",
    "model",
    "learned_model",
)
_NAMES += ("real", "imag")
_SUMS = np.dtype([(name, float) for name in _NAMES])
# The standard error of a median over that of a mean.
_OF_MEDIAN = np.sqrt(np.pi / 2)


@dataclass(frozen=True)
class Channels:
    """The channels of all the spectral windows, end to end.

    Attributes:
        frequency: (channel,) in Hz, ascending within each window.
        starts: (window + 1,) the index of each window's first, and then their number.
    """

    frequency: Float64Array
    starts: IndexArray


def residual_sums(
    visibilities: Visibilities,
    residual: Complex64Array,
    weight: Float32Array,
    channels: Channels,
    block_windows: IndexArray,
) -> tuple[NDArray[Any], ...]:
    """Return sums for each block, baseline-scan and channel. Collective over the band's ranks.

    Args:
        residual, weight: (visibility,) as the solve has left them.
        block_windows: (block,) the window of each.
    """
    lengths = len(visibilities.blocks), len(visibilities.baseline_scans), len(channels.frequency)
    tables = [np.zeros((length, len(_NAMES))) for length in lengths]
    offsets = visibilities.channel_offsets
    channel_offsets = channels.frequency / (visibilities.mean_frequency or 1) - 1
    limits = np.column_stack([channels.starts[block_windows], channels.starts[block_windows + 1]])
    for at in visibilities.spans():
        _add_sums(
            visibilities.blocks.labels[at],
            visibilities.baseline_scans.labels[at],
            np.zeros(len(weight[at]), np.float32) if offsets is None else offsets[at],
            visibilities.vis[at],
            residual[at],
            visibilities.weight[at],
            weight[at],
            channel_offsets,
            limits.astype(np.int64),
            *tables,
        )
    return tuple(visibilities.band_comm.sum(table).view(_SUMS)[:, 0] for table in tables)


@inlined
def _add(row: Any, given: float, learned: float, power: float, model: Any, product: Any) -> None:
    row[0] += 1
    row[1] += given
    row[2] += learned
    row[3] += given * power
    row[4] += learned * power
    row[5] += given * (model.real**2 + model.imag**2)
    row[6] += learned * (model.real**2 + model.imag**2)
    row[7] += learned * product.real
    row[8] += learned * product.imag


@kernel(
    "void(i4[::1], i4[::1], f4[::1], c8[::1], c8[::1], f4[::1], f4[::1], f8[::1], i8[:,::1],"
    " f8[:,::1], f8[:,::1], f8[:,::1])"
)
def _add_sums(
    blocks: Any,
    baseline_scans: Any,
    offsets: Float32Array,
    data: Complex64Array,
    residual: Complex64Array,
    given: Float32Array,
    learned: Float32Array,
    channel_offsets: Float64Array,
    limits: Any,
    by_block: Float64Array,
    by_baseline_scan: Float64Array,
    by_channel: Float64Array,
) -> None:
    """Add each visibility to its rows of three tables, whose columns are those of _SUMS."""
    for sample, block in enumerate(blocks):
        low = limits[block, 0]
        high = limits[block, 1] - 1
        while low < high:
            middle = (low + high) // 2
            if 2 * offsets[sample] > channel_offsets[middle] + channel_offsets[middle + 1]:
                low = middle + 1
            else:
                high = middle
        left = np.complex128(residual[sample])
        model = data[sample] - left
        power = left.real**2 + left.imag**2
        product = model.conjugate() * left
        first = np.float64(given[sample])
        second = np.float64(learned[sample])
        _add(by_block[block], first, second, power, model, product)
        _add(by_baseline_scan[baseline_scans[sample]], first, second, power, model, product)
        _add(by_channel[low], first, second, power, model, product)


@dataclass(frozen=True)
class Departure:
    """How most of a group's members differ from the typical member of the band.

    Attributes:
        group: its label.
        weight: the factor by which the solve has changed its weights.
        gain: its complex gain, or one where that is not significantly different.
        rms: that of its residual, under the Measurement Set's weights.
        share: its part of the band's visibilities.
    """

    group: int
    weight: float
    gain: complex
    rms: float
    share: float


class Members:
    """Blocks, baseline-scans or channels, among which groups that stand out are sought.

    Args:
        sums: a table of `residual_sums`.

    Attributes:
        is_open: (member,) those that have data and are in no group that has been found.
    """

    def __init__(self, sums: NDArray[Any]) -> None:
        self.sums = sums
        self.is_open = sums["count"] > 0
        counts = np.maximum(sums["count"], 1)
        self._model = np.maximum(sums["model"], 1e-300)
        gains = 1 + (sums["real"] + 1j * sums["imag"]) / np.maximum(sums["learned_model"], 1e-300)
        weights = (sums["learned"] + 1e-300) / (sums["given"] + 1e-300)
        self.weights = weights / self._typical(weights, sums["count"])
        # The factor by which the weights of outliers have lowered χ².
        capped = (sums["chi2"] * weights + 1e-300) / (sums["learned_chi2"] + 1e-300)
        self._capped = capped / self._typical(capped, sums["count"])
        self.power = max(self._typical(sums["chi2"] / counts, sums["count"]), 1e-300)
        self._powers = sums["chi2"] / counts / self.power
        unexplained = sums["chi2"] - np.abs(gains - 1) ** 2 * self._model
        unexplained /= np.maximum(counts - 1, 1)
        self._noises = np.maximum(np.where(counts > 1, unexplained, sums["chi2"]), self.power)
        # The typical gain is not one where the priors, or bad data, have changed the model's flux.
        self._reference = max(self._typical(gains.real, sums["model"]), DISAGREEMENT)
        self._gains = gains / self._reference

    def _typical(self, values: Float64Array, weights: Float64Array) -> float:
        return float(weighted_medians(np.zeros(len(values), np.intp), values, weights)[0])

    def find(
        self,
        *labellings: NDArray[np.integer],
        by_gain: bool = True,
        by_outliers: bool = False,
        is_also: NDArray[np.bool_] | None = None,
        by_chance: float = 1.0,
    ) -> list[Departure]:
        """Return the groups that stand out, and close their members.

        Args:
            labellings: (member,) labels of the groups. With two, they are of a baseline's ends.
            by_gain: whether a gain suffices without a changed weight.
            by_outliers: whether outliers on most members do, as from a brief flare.
            is_also: (member,) those that stand out if their weight has fallen at all much.
            by_chance: the weight to which noise alone may bring down a single member.
        """
        members = np.tile(np.flatnonzero(self.is_open), len(labellings))
        if not len(members):
            return []
        keys = np.concatenate([each[self.is_open] for each in labellings])
        gains = self._gains[members]
        # An antenna's gain is conjugated at the second end of a baseline.
        second = slice(len(members) // len(labellings), None)
        gains[second] = gains[second].conj()
        groups, labels = np.unique(keys, return_inverse=True)

        def median(values: Float64Array, weights: Float64Array) -> Float64Array:
            return weighted_medians(labels, values, weights)

        counts = self.sums["count"][members]
        shares = np.bincount(labels, counts) / self.sums["count"].sum()
        # Most of the data are the standard, and cannot depart from it.
        is_minority = 2 * shares <= len(labellings)
        if not is_minority.any():
            return []
        model = self._model[members]
        weight = median(self.weights[members], counts)
        stands_out = np.abs(np.log(weight)) > np.log(NOISY) / 2
        stands_out &= (np.bincount(labels) > 1) | (weight < by_chance) | (weight > 1)
        if is_also is not None:
            has_fallen = weight * (1 + DISAGREEMENT) < 1
            stands_out |= has_fallen & (np.bincount(labels, is_also[members]) > 0)
        if not (by_gain or stands_out.any()):
            return []
        gain = median(gains.real, model) + 1j * median(gains.imag, model)
        noise = median(self._noises[members], counts)
        error = _OF_MEDIAN * np.sqrt(noise / 2 / np.bincount(labels, model)) / self._reference
        disagrees = np.abs(gain - 1) > np.maximum(SIGNIFICANCE * error, DISAGREEMENT)
        if by_gain:
            stands_out |= disagrees
        if by_outliers:
            stands_out |= median(self._capped[members], counts) > 1 + DISAGREEMENT
        stands_out &= is_minority
        if not stands_out.any():
            return []
        self.is_open[members[stands_out[labels]]] = False
        rms = np.sqrt(median(self._powers[members], counts))
        gain[~disagrees] = 1
        columns = (each[stands_out].tolist() for each in (groups, weight, gain, rms, shares))
        return [Departure(*values) for values in zip(*columns, strict=True)]
