"""Naming the data that a solve has weighed far up or down, or that disagree with the rest."""

import logging
from collections import Counter, defaultdict
from collections.abc import Collection, Iterator
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from pfb_faceted.core.communicator import Communicator
from pfb_faceted.core.geometry import Complex64Array, IndexArray
from pfb_faceted.core.visibilities import Visibilities, scan_and_antennas
from pfb_faceted.io.ms.measurement_set import MeasurementSet
from pfb_faceted.io.ms.selection import as_ranges
from pfb_faceted.io.reading.blocks import describe_scan
from pfb_faceted.planning.data_sources import DataSource, MsSource, ReducedSource
from pfb_faceted.report.suspects import groups_of, in_stokes, suspect_lines
from pfb_faceted.solvers.constants import DISAGREEMENT, NOISY, STEADY
from pfb_faceted.solvers.noise.rings import Rings
from pfb_faceted.solvers.problem import BandResult

if TYPE_CHECKING:
    from pfb_faceted.solvers.noise.agreement import Departure, Members

log = logging.getLogger(__name__)

# The bits of a baseline-scan's key that tell the baseline.
_PAIR = 0xFFFFFFFF


@dataclass(frozen=True)
class Suspect:
    """Some data of one band that stand out.

    Attributes:
        set: their Measurement Set.
        kind: such as scan or antenna; empty for the whole Measurement Set.
        name: which one of that kind.
        cause: scale, phase, loud or quiet.
        figure: the gain's amplitude, its phase in degrees, or the residual's relative rms.
        weight: the factor by which the solve has changed their weights, over the rest's.
        share: their part of the band's visibilities.
        of_sky: the rms by which their residual exceeds the rest's, over that of their model. It
            is zero for the shortest baselines, whose whole signal may be sky that the model lacks.
    """

    band: int
    set: str
    kind: str
    name: str
    cause: str
    figure: float
    weight: float
    share: float
    of_sky: float


class Suspects:
    """Collects them band by band. Threads may add different bands at once.

    Attributes:
        product: the correlation that is imaged as Stokes I, or else the parameter.
    """

    def __init__(self, source: DataSource, stokes: str = "I") -> None:
        self.stokes = self.product = stokes
        self.nband = len(source.bands)
        # Q, U and V pass through zero, where a factor on them means nothing. I shows the gains.
        self._has_gains = stokes == "I"
        self._source = source
        self._found: list[Suspect] = []
        # Each band's typical weight · |residual|², in the Measurement Sets' units.
        self._powers = np.zeros(self.nband)
        # Each spectral window's Measurement Set and number, and its channels by frequency.
        self._windows: list[tuple[str, int]] = []
        numbers: list[IndexArray] = []
        frequencies = []
        if isinstance(source, MsSource):
            for part in source.observation.parts:
                self._windows.append((part.ms.name, part.window.index))
                self.product = part.window.chosen_correlation or stokes
                numbers.append(np.flatnonzero(part.chosen)[np.argsort(part.frequency)])
                frequencies.append(np.sort(part.frequency) * part.frame_factor)
        elif isinstance(source, ReducedSource):
            # A store's blocks are whole windows, and it has no channels.
            blocks = sorted(source.store.blocks.items())
            self._windows = [(block["set"], block["window"]) for _, block in blocks]
            numbers = [np.zeros(1, np.intp)] * len(self._windows)
            frequencies = [np.zeros(1)] * len(self._windows)
        self._numbers = np.concatenate([np.zeros(0, np.intp), *numbers])
        self._frequency = np.concatenate([np.zeros(0), *frequencies])
        self._starts = np.cumsum([0, *map(len, numbers)])
        self.sets = list(dict.fromkeys(name for name, _ in self._windows))

    def add(
        self, band: int, visibilities: Visibilities, fit: BandResult, residual: Complex64Array
    ) -> None:
        """Look at a band's (visibility,) residual. Collective over its band communicator."""
        # Imported only here, after the input's checks, because that loads a kernel.
        from pfb_faceted.solvers.noise.agreement import Channels, Members, residual_sums

        block_windows = self._windows_of(visibilities.blocks.keys)
        channels = Channels(self._frequency, self._starts)
        tables = residual_sums(visibilities, residual, fit.weight, channels, block_windows)
        shortest = Rings(visibilities).members[0]
        if not visibilities.band_comm.is_root:
            return
        blocks, baseline_scans, by_channel = map(Members, tables)
        self._powers[band] = blocks.power * visibilities.unit**2 * visibilities.weight_unit
        found = list(self._in_frequency(by_channel))
        if isinstance(self._source, MsSource):
            whole = {name for name, kind, _, _ in found if not kind}
            keys = visibilities.baseline_scans.keys
            found += self._on_baselines(self._source, baseline_scans, keys, whole, keys[shortest])
            named = {(name, kind, which) for name, kind, which, _ in found}
            found += self._in_blocks(blocks, visibilities.blocks.keys, fit, named)
        self._found += [
            Suspect(
                band,
                name,
                kind,
                which,
                *_cause_of(departure),
                departure.weight,
                departure.share,
                departure.of_sky,
            )
            for name, kind, which, departure in found
        ]

    def _windows_of(self, keys: IndexArray) -> IndexArray:
        """Return the index in `_windows` for each of the (block,) keys."""
        if isinstance(self._source, ReducedSource):
            return np.searchsorted(sorted(self._source.store.blocks), keys)
        return keys % len(self._windows)

    def _in_frequency(self, channels: "Members") -> Iterator[tuple[str, str, str, "Departure"]]:
        windows = np.repeat(np.arange(len(self._windows)), np.diff(self._starts))
        sets = np.array([self.sets.index(name) for name, _ in self._windows])[windows]
        for each in channels.find(sets):
            yield self.sets[each.group], "", "", each
        for each in channels.find(windows):
            name, number = self._windows[each.group]
            yield name, "spectral window", str(number), each
        for each in channels.find(np.arange(len(windows)), by_gain=self._has_gains):
            name, number = self._windows[windows[each.group]]
            yield name, f"spectral window {number}, channel", str(self._numbers[each.group]), each

    def _on_baselines(
        self,
        source: MsSource,
        members: "Members",
        keys: IndexArray,
        whole: set[str],
        shortest: IndexArray,
    ) -> Iterator[tuple[str, str, str, "Departure"]]:
        """Go from the largest groups to the smallest, leaving out the `whole` Measurement Sets.

        Args:
            shortest: the keys of those that may be alone in seeing the widest emission.
        """
        from pfb_faceted.solvers.noise.robust_weights import least_by_chance

        known = source.blocking.scans
        scans, first, second = scan_and_antennas(keys)
        members.close(np.array([ms.name in whole for ms, _ in known])[scans])
        # Each Measurement Set goes by its first scan.
        sets = [ms for ms, _ in known]
        firsts = np.array([sets.index(ms) for ms in sets])[scans] << 32
        kinds = [
            ("scan", "{scan}", [scans << 32], True),
            ("antenna", "{second}", [firsts + first, firsts + second], True),
            ("baseline", "{first}&{second}", [firsts + (first << 16) + second], False),
            (
                "antenna",
                "{second} in scan {scan}",
                [(scans << 32) + e for e in (first, second)],
                False,
            ),
            ("baseline", "{first}&{second} in scan {scan}", [keys], False),
        ]
        find = partial(members.find, by_chance=least_by_chance(len(keys) * self.nband))
        for kind, form, labellings, by_gain in kinds:
            for each in find(
                *labellings, by_gain=by_gain and self._has_gains, by_outliers=kind == "scan"
            ):
                if kind == "antenna" and _is_shrinkage(each):
                    continue
                scan, *ends = scan_and_antennas(each.group)
                ms, key = known[scan]
                one, other = (_antenna_name(ms, end) if kind != "scan" else "" for end in ends)
                which = form.format(scan=_scan_name(describe_scan(key)), first=one, second=other)
                is_short = kind == "baseline" and each.group & _PAIR in shortest & _PAIR
                yield ms.name, kind, which, replace(each, of_sky=0.0) if is_short else each

    def _in_blocks(
        self, blocks: "Members", keys: IndexArray, fit: BandResult, named: set[tuple[str, str, str]]
    ) -> Iterator[tuple[str, str, str, "Departure"]]:
        """Find the blocks that have lost weight for more than their noise, as a variable's do."""
        noise, errors, _ = fit.report.T
        excess = 1 + (errors / np.maximum(noise, 1e-300)) ** 2
        has_errors = excess > (1 + DISAGREEMENT) * np.median(excess)
        in_band = {self._windows[at] for at in np.unique(self._windows_of(keys))}
        windows = Counter(name for name, _ in in_band)
        for each in blocks.find(np.arange(len(keys)), by_gain=False, is_also=has_errors):
            block = self._source.describe_block(int(keys[each.group]))
            name = block["set"]
            kind = next((kind for kind in ("scan", "snapshot", "tile") if kind in block), "")
            which = _scan_name(block) if kind == "scan" else str(block.get(kind, ""))
            window = name, "spectral window", str(block["window"])
            if not named & {(name, "", ""), window, (name, kind, which)}:
                # A block is only one spectral window's part of a scan.
                which += f" in spectral window {block['window']}" * (windows[name] > 1)
                yield (name, kind, which, each) if kind else (*window, each)

    def gathered(self, world: Communicator) -> list[dict[str, Any]]:
        """Return all the ranks' suspects by band, as the summary has them. Collective."""
        found = world.gather_lists([asdict(each) for each in self._found])
        return sorted(found, key=lambda each: each["band"])

    def odd_bands(self, world: Communicator) -> Iterator[tuple[str, str]]:
        """Yield the bands that are noisier than the others, and the quieter ones. Collective.

        Each band has its own noise, so a whole band on another scale gains or loses weight.
        """
        powers = world.sum(self._powers)
        bands = np.flatnonzero(powers)
        logs = np.log(powers[bands])
        logs -= np.median(logs) if len(logs) else 0
        for word, chosen in (("noisier", logs > np.log(NOISY)), ("quieter", logs < -np.log(NOISY))):
            if chosen.any():
                yield word, as_ranges(bands[chosen].tolist())


def tell_of_suspects(
    parameters: Collection[Suspects], world: Communicator
) -> dict[str, list[dict[str, Any]]]:
    """Warn of the gravest suspects, and return them all, by Stokes parameter. Collective."""
    found = {each.stokes: each.gathered(world) for each in parameters}
    groups = groups_of({each.product: found[each.stokes] for each in parameters})
    level = logging.INFO if all(each.is_slight for each in groups) else logging.WARNING
    first = next(iter(parameters))
    for line in suspect_lines(groups, first.nband, first.sets):
        log.log(level, "%s", line)
    odd = defaultdict(list)
    for each in parameters:
        for bands in each.odd_bands(world):
            odd[bands].append(each.product)
    for (word, numbers), stokes in odd.items():
        log.warning(
            "%sBand %s is far %s than its weights say; check its flux scale and weights.",
            in_stokes(stokes),
            numbers,
            word,
        )
    return found


def _is_shrinkage(departure: "Departure") -> bool:
    """Tell whether an antenna's gain is high only because the priors have lowered the model.

    They take most from the longest baselines, but never as much as the noise.
    """
    return (
        _cause_of(departure)[0] == "scale" and abs(departure.gain) > 1 and departure.rms**2 < STEADY
    )


def _antenna_name(ms: MeasurementSet, row: int) -> str:
    """Return its name as --antennas takes it: the row stands for one that is blank or shared."""
    names = ms.antenna_names
    is_named = row < len(names) and names[row].strip() and names.count(names[row]) == 1
    return names[row] if is_named else str(row)


def _scan_name(scan: dict[str, Any]) -> str:
    return str(scan["scan"]) + (f" (repeat {scan['repeat']})" if "repeat" in scan else "")


def _cause_of(departure: "Departure") -> tuple[str, float]:
    amplitude = abs(departure.gain)
    phase = abs(float(np.angle(departure.gain)))
    if departure.gain == 1:
        return "loud" if departure.rms > 1 else "quiet", departure.rms
    if amplitude * phase > abs(amplitude - 1):
        return "phase", float(np.degrees(phase))
    return "scale", amplitude
