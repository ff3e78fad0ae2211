"""Naming the data that a solve has weighed far up or down, or that disagree with the rest."""

import json
import logging
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from pfb_faceted.core.communicator import Communicator
from pfb_faceted.core.geometry import Complex64Array, IndexArray
from pfb_faceted.core.visibilities import Visibilities
from pfb_faceted.io.ms.selection import as_ranges
from pfb_faceted.io.reading.blocks import describe_scan, unpacked
from pfb_faceted.planning.data_sources import DataSource, MsSource, ReducedSource
from pfb_faceted.solvers.constants import DISAGREEMENT, NOISY
from pfb_faceted.solvers.problem import BandResult

if TYPE_CHECKING:
    from pfb_faceted.solvers.noise.agreement import Departure, Members

log = logging.getLogger(__name__)

_MOST_NAMED = 5
# Baselines with under this share of a band's visibilities cannot change a flux by much.
_FEW = 0.01
# Each cause: what is seen, given the figure, and what is likely to be behind it.
_CAUSES = {
    "scale": ("fluxes {:.2g} times those of the rest", "an error of the flux scale"),
    "phase": ("phases {:.0f} deg from those of the rest", "a phase error"),
    "loud": ("a residual {:.2g} times that of the rest", "noise, interference or bad gains"),
    "quiet": ("a residual {:.2g} times that of the rest", "wrong weights or a wrong flux scale"),
}


@dataclass(frozen=True)
class Suspect:
    """Some data of one band that stand out.

    Attributes:
        set: their Measurement Set.
        kind: such as scan or antenna; empty for the whole Measurement Set.
        name: which one of that kind.
        cause: a key of _CAUSES.
        figure: the gain's amplitude, its phase in degrees, or the residual's relative rms.
        weight: the factor by which the solve has changed their weights.
        share: their part of the band's visibilities.
    """

    band: int
    set: str
    kind: str
    name: str
    cause: str
    figure: float
    weight: float
    share: float


class Suspects:
    """Collects them band by band. Threads may add different bands at once."""

    def __init__(self, source: DataSource, stokes: str = "I") -> None:
        self._prefix = "" if stokes == "I" else f"In {stokes}: "
        self._source = source
        self._found: list[Suspect] = []
        # Each band's typical weight · |residual|², in the Measurement Sets' units.
        self._powers = np.zeros(len(source.bands))
        # Each spectral window's Measurement Set and number, and its channels by frequency.
        self._windows: list[tuple[str, int]] = []
        numbers: list[IndexArray] = []
        frequencies = []
        if isinstance(source, MsSource):
            for part in source.observation.parts:
                self._windows.append((part.ms.name, part.window.index))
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
        self._sets = list(dict.fromkeys(name for name, _ in self._windows))

    def add(
        self, band: int, visibilities: Visibilities, fit: BandResult, residual: Complex64Array
    ) -> None:
        """Look at a band's (visibility,) residual. Collective over its band communicator."""
        # Imported only here, after the input's checks, because that loads a kernel.
        from pfb_faceted.solvers.noise.agreement import Channels, Members, residual_sums

        block_windows = visibilities.blocks.keys % len(self._windows)
        if isinstance(self._source, ReducedSource):
            stored = sorted(self._source.store.blocks)
            block_windows = np.searchsorted(stored, visibilities.blocks.keys)
        channels = Channels(self._frequency, self._starts)
        tables = residual_sums(visibilities, residual, fit.weight, channels, block_windows)
        if not visibilities.band_comm.is_root:
            return
        blocks, baseline_scans, by_channel = map(Members, tables)
        self._powers[band] = blocks.power * visibilities.unit**2 * visibilities.weight_unit
        found = list(self._in_frequency(by_channel))
        if isinstance(self._source, MsSource):
            whole = {name for name, kind, _, _ in found if not kind}
            keys = visibilities.baseline_scans.keys
            found += self._on_baselines(self._source, baseline_scans, keys, whole)
            named = {(name, kind, which) for name, kind, which, _ in found}
            found += self._in_blocks(blocks, visibilities.blocks.keys, fit, named)
        self._found += [
            Suspect(
                band, name, kind, which, *_cause_of(departure), departure.weight, departure.share
            )
            for name, kind, which, departure in found
        ]

    def _in_frequency(self, channels: "Members") -> Iterator[tuple[str, str, str, "Departure"]]:
        windows = np.repeat(np.arange(len(self._windows)), np.diff(self._starts))
        sets = np.array([self._sets.index(name) for name, _ in self._windows])[windows]
        for each in channels.find(sets):
            yield self._sets[each.group], "", "", each
        for each in channels.find(windows):
            name, number = self._windows[each.group]
            yield name, "spectral window", str(number), each
        for each in channels.find(np.arange(len(windows))):
            name, number = self._windows[windows[each.group]]
            yield name, f"spectral window {number}, channel", str(self._numbers[each.group]), each

    def _on_baselines(
        self, source: MsSource, members: "Members", keys: IndexArray, whole: set[str]
    ) -> Iterator[tuple[str, str, str, "Departure"]]:
        """Go from the largest groups to the smallest, leaving out the `whole` Measurement Sets."""
        from pfb_faceted.solvers.noise.robust_weights import least_by_chance

        known = source.blocking.scans
        scans, first, second = unpacked(keys)
        members.is_open &= ~np.array([ms.name in whole for ms, _ in known])[scans]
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
        find = partial(members.find, by_chance=least_by_chance(len(keys) * len(self._powers)))
        for kind, form, labellings, by_gain in kinds:
            for each in find(*labellings, by_gain=by_gain, by_outliers=kind == "scan"):
                scan, *ends = unpacked(each.group)
                ms, key = known[scan]
                names = ms.antenna_names
                one, other = (
                    f"{end} ({names[end]})" if end < len(names) and names[end] else str(end)
                    for end in ends
                )
                which = form.format(scan=_scan_name(describe_scan(key)), first=one, second=other)
                yield ms.name, kind, which, each

    def _in_blocks(
        self, blocks: "Members", keys: IndexArray, fit: BandResult, named: set[tuple[str, str, str]]
    ) -> Iterator[tuple[str, str, str, "Departure"]]:
        """Find the blocks that have lost weight for more than their noise, as a variable's do."""
        noise, errors, _ = fit.report.T
        excess = 1 + (errors / np.maximum(noise, 1e-300)) ** 2
        has_errors = excess > (1 + DISAGREEMENT) * np.median(excess)
        for each in blocks.find(np.arange(len(keys)), by_gain=False, is_also=has_errors):
            block = self._source.describe_block(int(keys[each.group]))
            name = block["set"]
            kind = next((kind for kind in ("scan", "snapshot", "tile") if kind in block), "")
            which = _scan_name(block) if kind == "scan" else str(block.get(kind, ""))
            window = name, "spectral window", str(block["window"])
            if not named & {(name, "", ""), window, (name, kind, which)}:
                yield (name, kind, which, each) if kind else (*window, each)

    def tell(self, world: Communicator) -> list[dict[str, Any]]:
        """Warn of all the ranks' suspects, and return them for the summary. Collective."""
        text = "".join(json.dumps(asdict(each)) + "\n" for each in self._found)
        lines = world.concatenate(np.frombuffer(text.encode(), np.uint8)).tobytes().splitlines()
        found = sorted((Suspect(**json.loads(line)) for line in lines), key=lambda each: each.band)
        alike: dict[tuple[str, str, str], list[Suspect]] = defaultdict(list)
        for each in found:
            # Baselines are many, so they share one line, which describes the worst.
            alike[each.set, each.kind, each.cause * (each.kind != "baseline")].append(each)
        for group in alike.values():
            level = logging.INFO if _is_slight(group) else logging.WARNING
            log.log(level, "%s%s", self._prefix, _warning(group, len(self._powers)))
        self._tell_of_bands(world.sum(self._powers))
        return [asdict(each) for group in alike.values() for each in _worst(group)]

    def _tell_of_bands(self, powers: np.ndarray) -> None:
        """Each band has its own noise, so a whole band on another scale gains or loses weight."""
        bands = np.flatnonzero(powers)
        logs = np.log(powers[bands])
        logs -= np.median(logs) if len(logs) else 0
        for word, chosen in (
            ("far noisier", logs > np.log(NOISY)),
            ("far quieter", logs < -np.log(NOISY)),
        ):
            if chosen.any():
                log.warning(
                    "%sBand %s is %s than its weights say, beside the other bands; check the flux"
                    " scale and the weights of its channels.",
                    self._prefix,
                    as_ranges(bands[chosen].tolist()),
                    word,
                )


def _is_slight(group: list[Suspect]) -> bool:
    """Tell whether these are a few baselines, none of them far off.

    On a bright sky the shortest and the longest baselines converge last, and lose weight meanwhile.
    """
    shares = np.bincount([each.band for each in group], [each.share for each in group])
    is_far = any(each.cause == "loud" and each.figure > NOISY for each in group)
    return group[0].kind == "baseline" and shares.max() < _FEW and not is_far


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


def _worst(group: list[Suspect]) -> list[Suspect]:
    """Return one suspect for each of the names whose weights have changed most."""
    ordered = sorted(group, key=lambda each: -abs(np.log(each.weight)))
    worst: dict[str, Suspect] = {}
    for each in ordered:
        worst.setdefault(each.name, each)
    return list(worst.values())[:_MOST_NAMED]


def _warning(group: list[Suspect], nband: int) -> str:
    """Return one line on suspects that have the same Measurement Set and kind."""
    worst = _worst(group)[0]
    names = {each.name for each in group}
    if all(map(str.isdecimal, names)):
        listed = as_ranges(map(int, names))
    else:
        listed = ", ".join(each.name for each in _worst(group))
        listed += f" and {len(names) - _MOST_NAMED} more" * (len(names) > _MOST_NAMED)
    place = f"{worst.set}, {worst.kind} {listed}" if worst.kind else worst.set
    if len(bands := {each.band for each in group}) < nband:
        place += f", in band {as_ranges(bands)}"
    seen, likely = _CAUSES[worst.cause]
    if worst.cause in ("scale", "loud"):
        likely += ", or a variable source" * (worst.kind in ("", "scan", "snapshot"))
        likely += ", or a spectral line" * worst.kind.startswith("spectral")
        likely += ", or structure that the model lacks" * (worst.kind == "baseline")
    weighed = f"weight times {worst.weight:.2g}" if abs(worst.weight - 1) > 0.05 else "weight kept"
    return f"{place}: {seen.format(worst.figure)}; {weighed}. Check for {likely}."
