"""How groups of visibilities agree with the model, and how the solve has weighed them.

A group's gain is the factor on the model's visibilities that fits its data best.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pfb_faceted.core.geometry import Complex64Array, Float32Array, Float64Array, IndexArray
from pfb_faceted.core.groups import weighted_medians
from pfb_faceted.core.visibilities import Visibilities
from pfb_faceted.operators.kernels.jit import inlined, kernel
from pfb_faceted.solvers.constants import DISAGREEMENT, MARGINAL, NOISY, SIGNIFICANCE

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
    """How a group differs from the rest of the band, which is the data in no group found so far.

    Attributes:
        group: its label.
        weight: the factor by which the solve has changed its sum of weights, over the rest's.
        gain: its median complex gain over the rest's, or one where they do not differ clearly.
        rms: its median residual over the rest's, under the Measurement Set's weights.
        share: its part of the band's visibilities.
        of_sky: the rms by which its residual exceeds the rest's, over that of its own model.
    """

    group: int
    weight: float
    gain: complex
    rms: float
    share: float
    of_sky: float


class Members:
    """Blocks, baseline-scans or channels, among which groups that stand out are sought.

    Args:
        sums: a table of `residual_sums`.

    Attributes:
        power: the typical weight · |residual|² of the members that are in no group found so far.
    """

    def __init__(self, sums: NDArray[Any]) -> None:
        self.sums = sums
        self._is_open = sums["count"] > 0
        counts = np.maximum(sums["count"], 1)
        self._model = np.maximum(sums["model"], 1e-300)
        products = sums["real"] + 1j * sums["imag"]
        self._gains = 1 + products / np.maximum(sums["learned_model"], 1e-300)
        self._weights = (sums["learned"] + 1e-300) / (sums["given"] + 1e-300)
        # The factor by which the weights of outliers have lowered χ².
        self._capped = (sums["chi2"] * self._weights + 1e-300) / (sums["learned_chi2"] + 1e-300)
        self._powers = sums["chi2"] / counts
        unexplained = sums["chi2"] - np.abs(self._gains - 1) ** 2 * self._model
        self._noises = np.where(counts > 1, unexplained / np.maximum(counts - 1, 1), sums["chi2"])
        self._take_standard(np.ones(len(sums), bool))

    def _take_standard(self, rest: NDArray[np.bool_]) -> None:
        """Let some (member,) be those with which groups are compared, unless there are none."""
        if not rest.any():
            return

        def typical(values: Float64Array, by: str) -> float:
            together = np.zeros(rest.sum(), np.intp)
            return float(weighted_medians(together, values[rest], self.sums[by][rest])[0])

        self.power = max(typical(self._powers, "count"), 1e-300)
        self._typical_weight = typical(self._weights, "count")
        self._typical_capped = typical(self._capped, "count")
        # The typical gain is not one where the priors, or bad data, have changed the model's flux.
        self._typical_gain = max(typical(self._gains.real, "model"), DISAGREEMENT)
        learned, given = (self.sums[name][rest].sum() + 1e-300 for name in ("learned", "given"))
        self._mean_weight = learned / given

    def close(self, members: NDArray[np.bool_] | IndexArray) -> None:
        """Leave some members out of all later groups, and out of the standard."""
        if self._is_open[members].any():
            self._is_open = self._without(members)
            self._take_standard(self._is_open)

    def _without(self, members: NDArray[np.bool_] | IndexArray) -> NDArray[np.bool_]:
        rest = self._is_open.copy()
        rest[members] = False
        return rest

    def find(
        self,
        *labellings: NDArray[np.integer],
        by_gain: bool = True,
        by_outliers: bool = False,
        is_also: NDArray[np.bool_] | None = None,
        by_chance: float = 1.0,
    ) -> list[Departure]:
        """Return the groups in which most members stand out, and close them.

        Args:
            labellings: (member,) labels of the groups. With two, they are of a baseline's ends.
            by_gain: whether a gain suffices without a changed weight.
            by_outliers: whether outliers on most members do, as from a brief flare.
            is_also: (member,) those that stand out if their weight has fallen at all much.
            by_chance: the weight to which noise alone may bring down a single member.
        """
        members = np.tile(np.flatnonzero(self._is_open), len(labellings))
        if not len(members):
            return []
        keys = np.concatenate([each[self._is_open] for each in labellings])
        gains = self._gains[members]
        # An antenna's gain is conjugated at the second end of a baseline.
        second = slice(len(members) // len(labellings), None)
        gains[second] = gains[second].conj()
        groups, labels = np.unique(keys, return_inverse=True)

        def median(values: Float64Array, weights: Float64Array) -> Float64Array:
            return weighted_medians(labels, values, weights)

        def total(name: str) -> Float64Array:
            return np.bincount(labels, self.sums[name][members]).astype(float) + 1e-300

        counts = self.sums["count"][members]
        # Most of the data are the standard, and cannot depart from it.
        is_minority = 2 * total("count") <= len(labellings) * self.sums["count"].sum()
        if not is_minority.any():
            return []
        is_single = np.bincount(labels) == 1
        is_suspect = np.zeros(len(groups), bool)
        if is_also is not None:
            is_suspect = np.bincount(labels, is_also[members]) > 0
        weights = median(self._weights[members], counts)

        def by_weight() -> NDArray[np.bool_]:
            weight = weights / self._typical_weight
            has_changed = np.abs(np.log(weight)) > np.log(NOISY) / 2
            has_changed &= ~is_single | (weight < by_chance) | (weight > 1)
            return has_changed | (is_suspect & (weight * (1 + DISAGREEMENT) < 1))

        if not (by_gain or by_weight().any()):
            return []
        model = self._model[members]
        gain = median(gains.real, model) + 1j * median(gains.imag, model)
        noise = np.maximum(median(self._noises[members], counts), self.power)
        error = _OF_MEDIAN * np.sqrt(noise / 2 / np.bincount(labels, model))
        if len(labellings) > 1:
            # One baseline cannot tell which of its antennas is at fault, or whether either is.
            shares = model / np.bincount(labels, model)[labels]
            error[np.bincount(labels, shares**2) > 1 / MARGINAL] = np.inf
        capped = median(self._capped[members], counts) if by_outliers else 0.0

        def disagrees() -> NDArray[np.bool_]:
            limit = np.maximum(SIGNIFICANCE * error, DISAGREEMENT * self._typical_gain)
            return np.abs(gain - self._typical_gain) > limit

        def departs() -> NDArray[np.bool_]:
            has_outliers = capped > (1 + DISAGREEMENT) * self._typical_capped
            return is_minority & (by_weight() | (by_gain & disagrees()) | has_outliers)

        if not (stands_out := departs()).any():
            return []
        # These have pulled the standard, so each must also depart from that of the others alone.
        self._take_standard(self._without(members[stands_out[labels]]))
        stands_out &= departs()
        self._is_open = self._without(members[stands_out[labels]])
        self._take_standard(self._is_open)
        figures = (
            groups,
            total("learned") / total("given") / self._mean_weight,
            np.where(disagrees(), gain / self._typical_gain, 1),
            np.sqrt(median(self._powers[members], counts) / self.power),
            self._shares(groups, labellings),
            np.sqrt(np.maximum(total("chi2") - self.power * total("count"), 0) / total("model")),
        )
        columns = (each[stands_out].tolist() for each in figures)
        return [Departure(*values) for values in zip(*columns, strict=True)]

    def _shares(
        self, groups: NDArray[np.integer], labellings: Sequence[NDArray[np.integer]]
    ) -> Float64Array:
        """Return the (group,) parts of the band's visibilities, with those of closed members."""
        known, labels = np.unique(np.concatenate(labellings), return_inverse=True)
        counts = np.bincount(labels, np.tile(self.sums["count"], len(labellings)))
        return counts[np.searchsorted(known, groups)] / self.sums["count"].sum()
