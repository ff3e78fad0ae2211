"""The data that stand out, in the one wording that a run's warnings and its report share."""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import zip_longest
from pathlib import PurePath
from typing import Any

from pfb_faceted.io.ms.selection import as_ranges
from pfb_faceted.solvers.constants import DISAGREEMENT, NOISY

# An entry of the summary's `suspects`: one scan, antenna or the like in one band.
Entry = Mapping[str, Any]

_MOST_LINES = 3
_MOST_NAMED = 4
# Baselines with under this share of a band's visibilities cannot change a flux by much.
_FEW = 0.01
# Each cause: what is seen, given the figure, and what is likely to be behind it.
_CAUSES = {
    "scale": ("fluxes {} times the rest", "a wrong flux scale"),
    "phase": ("phases {} deg off", "a phase error"),
    "loud": ("residual {} times the rest", "interference or bad gains"),
    "quiet": ("residual {} times the rest", "wrong weights or flux scale"),
}


@dataclass(frozen=True)
class Group:
    """Data that stand out for one cause, in one band or several.

    Attributes:
        kind: such as scan or antenna; empty for a whole Measurement Set.
        name: which one of that kind, or which run of channels.
        is_slight: whether they are listed without a warning.
    """

    stokes: str
    set: str
    kind: str
    name: str
    cause: str
    entries: Sequence[Entry]
    is_slight: bool

    @property
    def label(self) -> str:
        return f"{self.kind} {self.name}".strip()

    @property
    def shares(self) -> dict[int, float]:
        """Their part of the visibilities of each band in which they stand out."""
        return _shares(self.entries)

    @property
    def seen(self) -> str:
        figures = [each["figure"] for each in self.entries]
        return _CAUSES[self.cause][0].format(_span(figures, whole=self.cause == "phase"))

    @property
    def weight(self) -> str:
        return _span([each["weight"] for each in self.entries])

    @property
    def gravity(self) -> float:
        """Their share of the data, times the logarithm of their figure or of its weight."""

        def departure(each: Entry) -> float:
            figure = each["figure"]
            seen = math.radians(figure) if self.cause == "phase" else math.log(max(figure, 1e-9))
            return max(abs(seen), abs(math.log(each["weight"])) / 2)

        return sum(each["share"] * departure(each) for each in self.entries)


def groups_of(suspects: Mapping[str, Sequence[Entry]]) -> list[Group]:
    """Return the groups among each Stokes parameter's suspects, the gravest first."""
    groups = []
    for stokes, entries in suspects.items():
        baselines = _shares(each for each in entries if each["kind"] == "baseline")
        are_few = max(baselines.values(), default=0) < _FEW
        for (ms, kind, cause), alike in _by(entries, "set", "kind", "cause").items():
            named = {name: own for (name,), own in _by(alike, "name").items()}
            for name, own in (_runs(named) if kind.endswith("channel") else named).items():
                is_slight = all(_is_slight(each, are_few) for each in own)
                groups.append(Group(stokes, ms, kind, name, cause, own, is_slight))
    return sorted(groups, key=lambda each: (each.is_slight, -each.gravity))


def suspect_lines(groups: Sequence[Group], nband: int, sets: Sequence[str]) -> Iterator[str]:
    """Yield a line for each of the gravest groups, and one that names or counts the others.

    Args:
        sets: the paths of the run's Measurement Sets, which lose their folders if that is clear.
    """
    names = {path: PurePath(path).name for path in sets}
    if len(set(names.values())) == len(names):
        groups = [replace(each, set=names[each.set]) for each in groups]
    told = _gravest(groups)
    for each in told:
        yield _line(each, nband)
    others: dict[str, dict[str, None]] = defaultdict(dict)
    for each in groups:
        if not any((e.set, e.label) == (each.set, each.label) for e in told):
            others[each.kind.split(", ")[-1] or "Measurement Set"][_short_name(each)] = None
    if others:
        listed = "; ".join(_listed(kind, list(own)) for kind, own in others.items())
        yield f"{'Also standing' if told else 'Standing'} out: {listed}. The report lists all."


def suspect_rows(summary: Mapping[str, Any]) -> list[list[str]]:
    """Return a heading, and a row for each group among a summary's suspects."""
    parameters = summary.get("stokes", {"I": summary})
    suspects = {stokes: facts.get("suspects", ()) for stokes, facts in parameters.items()}
    rows = [["Stokes", "Measurement Set", "Data", "Band", "Share, %", "Seen", "Weight times"]]
    for each in groups_of(suspects):
        shares = each.shares
        where = each.stokes, each.set, each.label or "all", as_ranges(shares)
        rows.append([*where, _span([100 * e for e in shares.values()]), each.seen, each.weight])
    return rows if "stokes" in summary else [row[1:] for row in rows]


def in_stokes(parameters: Sequence[str]) -> str:
    """Return the opening of a warning that holds for these Stokes parameters."""
    return "" if list(parameters) == ["I"] else f"In {', '.join(parameters)}: "


def _gravest(groups: Sequence[Group]) -> list[Group]:
    """Return the first of each kind and cause before the second of any, and only one baseline."""
    alike = defaultdict(list)
    for each in groups:
        if not each.is_slight:
            alike[each.kind, each.cause * (each.kind != "baseline")].append(each)
    turns = zip_longest(*(own[:1] if own[0].kind == "baseline" else own for own in alike.values()))
    return [each for turn in turns for each in turn if each][:_MOST_LINES]


def _by(entries: Iterable[Entry], *keys: str) -> dict[tuple[str, ...], list[Entry]]:
    alike = defaultdict(list)
    for each in entries:
        alike[tuple(each[key] for key in keys)].append(each)
    return alike


def _shares(entries: Iterable[Entry]) -> dict[int, float]:
    shares: dict[int, float] = defaultdict(float)
    for each in entries:
        shares[each["band"]] += each["share"]
    return shares


def _runs(channels: Mapping[str, list[Entry]]) -> dict[str, list[Entry]]:
    """Join the entries of neighbouring channels, under names such as 4~7."""
    runs = {}
    for run in as_ranges(map(int, channels)).split(","):
        ends = [int(end) for end in run.split("~")]
        runs[run] = [e for number in range(ends[0], ends[-1] + 1) for e in channels[str(number)]]
    return runs


def _is_slight(entry: Entry, are_baselines_few: bool) -> bool:
    """Tell whether data lost weight only while the model lacked some of the sky.

    On a bright sky the shortest and the longest baselines converge last, and no model is exact. A
    small share of their sky may well be the model's own error, unless the data are far noisier all
    over the uv plane. Other data have gained or lost far more weight than their last residual
    accounts for.
    """
    of_sky = entry.get("of_sky", 1) if entry["cause"] in ("loud", "quiet") else 1
    if entry["kind"] == "baseline":
        is_far = entry["cause"] == "loud" and entry["figure"] > NOISY
        return of_sky < DISAGREEMENT or (are_baselines_few and not is_far)
    if of_sky < DISAGREEMENT**2 and 1 / NOISY < entry["figure"] ** 2 < NOISY:
        return True
    if entry["kind"] == "antenna" or entry["cause"] in ("scale", "phase"):
        return False
    return abs(entry["figure"] - 1) < DISAGREEMENT * abs(math.log(entry["weight"]))


def _span(values: Sequence[float], *, whole: bool = False) -> str:
    """Return the least and the greatest to two digits, or one number if they read alike."""
    ends = (round(e) if whole else float(f"{e:.2g}") for e in (min(values), max(values)))
    return " to ".join(dict.fromkeys(f"{end:g}" for end in ends))


def _line(group: Group, nband: int) -> str:
    place = ", ".join(filter(None, [group.set, group.label]))
    if len(bands := group.shares) < nband:
        ranges = as_ranges(bands)
        place += f", in band {ranges}" if ranges.count(",") < 3 else f", in {len(bands)} bands"
    likely = _CAUSES[group.cause][1]
    if group.kind == "baseline":
        likely += ", or sky that the model lacks"
    elif group.cause in ("scale", "loud"):
        likely += ", or a variable source" * (group.kind in ("", "scan", "snapshot"))
        likely += ", or a spectral line" * group.kind.startswith("spectral")
    figures = f"{group.seen}, weight times {group.weight}"
    return f"{in_stokes([group.stokes])}{place}: {figures}. Check for {likely}."


def _short_name(group: Group) -> str:
    """Return the name of its antenna, scan or the like, or its channels as --spw takes them."""
    if group.kind.endswith("channel"):
        return f"{group.kind.split(',')[0].split()[-1]}:{group.name}"
    return group.name.split(" in ")[0] or group.set


def _listed(kind: str, names: Sequence[str]) -> str:
    plural = kind + "s" * (len(names) > 1)
    if kind == "baseline":
        return f"{len(names)} {plural}"
    more = f" and {len(names) - _MOST_NAMED} more" * (len(names) > _MOST_NAMED)
    return f"{plural} {', '.join(names[:_MOST_NAMED])}{more}"
