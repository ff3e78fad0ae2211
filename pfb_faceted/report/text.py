"""Plans, inventories and results as lines and tables."""

import textwrap
from collections.abc import Iterator, Mapping, Sequence
from itertools import product
from typing import Any, NamedTuple

from pfb_faceted.io.ms.selection import as_ranges
from pfb_faceted.report.result import beam_text, flux_text


class _Quantity(NamedTuple):
    """How a table shows a number: divided by `unit`, and formatted with `style`."""

    label: str
    unit: float = 1
    style: str = ".4g"

    def cell(self, value: float | None) -> str:
        return "-" if value is None else format(value / self.unit, self.style)


_BAND_COLUMNS = {
    "frequency": _Quantity("MHz", unit=1e6, style=".3f"),
    "samples": _Quantity("Visibilities", style=",.0f"),
    "flux": _Quantity("Flux, Jy"),
    "residual_rms": _Quantity("Residual rms, Jy/beam", style=".3g"),
    "residual_peak": _Quantity("Residual peak, Jy/beam", style=".3g"),
}
_MEASURES = {
    "wall": _Quantity("Wall time, s"),
    "cpu": _Quantity("CPU time, s"),
    "peak_memory": _Quantity("Peak memory, MB", unit=1e6),
    "flux": _Quantity("Model flux, Jy"),
    "residual_rms": _Quantity("Residual rms, Jy/beam"),
    "residual_peak": _Quantity("Residual peak, Jy/beam"),
    "residual_kurtosis": _Quantity("Residual's excess kurtosis"),
    "dynamic_range": _Quantity("Dynamic range"),
    "similarity_db": _Quantity("Similarity to the other, dB"),
    "model_db": _Quantity("Model's SNR, dB"),
    "smoothed_db": _Quantity("Smoothed model's SNR, dB"),
}


def plan_line(plan: Mapping[str, Any], memory: float, ranks: int) -> str:
    """Return `Plan.describe`'s facts in one line, with the estimated `memory` given in bytes."""
    on_ranks = f" on {ranks} ranks" if ranks > 1 else ""
    visibilities = f" {_count(plan['samples'], 'visibility')}," if plan["samples"] else ""
    return (
        f"{plan['nx']} x {plan['ny']} pixels of {plan['cell_size']:g} arcsec,"
        f" {_count(plan['nband'], 'band')},{visibilities}"
        f" about {memory / 1e9:.1f} GB{on_ranks}."
    )


def info_lines(summary: Mapping[str, Any]) -> Iterator[str]:
    """Yield the lines that `info` prints."""
    for ms in summary["sets"]:
        facts = [ms["telescope"], _count(ms["rows"], "row"), *ms["columns"]]
        yield f"{ms['path']}: {', '.join(filter(None, facts))}"
        yield from _array_lines(ms)
        for field in ms["fields"]:
            yield (
                f"  field {field['id']} ({field['name']}): {field['position']},"
                f" {_count(field['rows'], 'row')}, scans {field['scans']}"
            )
        for window in ms["windows"]:
            yield (
                f"  spectral window {window['id']}: {_count(window['channels'], 'channel')}"
                f" of {_hertz(window['width'])},"
                f" {window['first'] / 1e6:.3f} to {window['last'] / 1e6:.3f} MHz,"
                f" {' '.join(window['correlations'])}"
            )
    if summary["plan"]:
        yield from _plan_lines(summary["plan"])
    else:
        yield "Plan: there are several fields; choose one with --fields."


def _array_lines(ms: Mapping[str, Any]) -> Iterator[str]:
    if "antennas" not in ms:
        return
    dates = f"{ms['timerange']} UTC, " if "timerange" in ms else ""
    step = f", usually {ms['timestep']:.4g} s apart" if ms["timestep"] else ""
    yield f"  {dates}{_count(ms['timesteps'], 'timestep')}{step}"
    size = f" of {ms['dish_diameter']:.3g} m" if ms["dish_diameter"] else ""
    names = " ".join(f"{number}={name}".rstrip("=") for number, name in ms["antennas"].items())
    line = f"{_count(len(ms['antennas']), 'antenna')}{size}: {names}"
    yield from textwrap.wrap(line, 100, initial_indent="  ", subsequent_indent="    ")


def _plan_lines(plan: Mapping[str, Any]) -> Iterator[str]:
    yield "Plan: " + plan_line(plan, plan["memory"], len(plan["ranks"]))
    yield f"  memory allowed here: {plan['memory_allowed'] / 1e9:.1f} GB"
    if any(rank["batch"] for rank in plan["ranks"]):
        yield "  the visibilities do not fit, and are streamed"
    if any(rank["spills"] for rank in plan["ranks"]):
        yield "  the cube does not fit, and a part is kept in the scratch folder"
    down, across = plan["facets"]
    yield f"  {down} x {across} facets, {_count(plan['subcubes'], 'sub-cube')}"
    yield f"  unflagged cross-correlations: {plan['usable_share']:.1%} of the selection"
    yield f"  longest baseline: {plan['longest_baseline']:,.0f} wavelengths"
    yield f"  w-term at the corner: {plan['w_phase']:.2g} rad"
    if plan.get("expected_beam"):
        yield f"  expected beam ({plan['weighting']}): {beam_text(plan['expected_beam'])}"
    if plan.get("expected_noise"):
        noise = flux_text(plan["expected_noise"], "Jy/beam")
        yield f"  expected noise ({plan['weighting']}): {noise}, from the scatter of the data"
    yield from _band_lines(plan["bands"])
    yield from _command_lines(plan["commands"])
    if len(plan["ranks"]) > 1:
        yield from rank_lines(plan["ranks"])


def _band_lines(bands: Sequence[Mapping[str, Any]]) -> list[str]:
    """Return a line for each band, or for the first and last few of a long cube."""
    lines = [
        f"  band {index}: {band['frequency'] / 1e6:.3f} MHz,"
        f" {band['width'] / 1e6:.3f} MHz wide, {_count(band['samples'], 'visibility')}"
        for index, band in enumerate(bands)
    ]
    if len(lines) > 32:
        counts = [band["samples"] for band in bands[4:-4]]
        lines[4:-4] = [
            f"  bands 4~{len(bands) - 5}: {min(counts):,} to {max(counts):,} visibilities each"
        ]
    return lines


def _command_lines(commands: Mapping[str, Mapping[str, float]]) -> Iterator[str]:
    rows = [["command", "GB", "CPU time"]]
    has_range = False
    for name, facts in commands.items():
        memory = f"{facts['memory'] / 1e9:.1f}"
        cpu = duration(facts["cpu"])
        if facts["cpu_if_full"] != facts["cpu"]:
            has_range = True
            memory += f" to {facts['memory_if_full'] / 1e9:.1f}"
            cpu += f" to {duration(facts['cpu_if_full'])}"
        rows.append([name, memory, cpu])
    yield from aligned(rows)
    if has_range:
        yield "  The ranges run from a field of compact sources to one full of extended emission."


def duration(seconds: float) -> str:
    """Return an estimated time in seconds, minutes or hours."""
    if seconds < 100:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:,.0f} h"


def rank_lines(ranks: Sequence[Mapping[str, Any]]) -> Iterator[str]:
    """Yield a table of each rank's sub-cubes, tile, bands, memory and traffic."""
    rows = [
        ["rank", "sub-cubes", "tile rows", "tile columns", "bands", "visibilities", "GB", "MB sent"]
    ]
    for number, rank in enumerate(ranks):
        tile = [f"{first}~{stop - 1}" if stop > first else "-" for first, stop in rank["tile"]]
        share = as_ranges(rank["subcubes"]), *tile, as_ranges(rank["bands"]) or "-"
        costs = f"{rank['memory'] / 1e9:.2f}", f"{rank['traffic'] / 1e6:.1f}"
        rows.append([str(number), *share, f"{rank['samples']:,}", *costs])
    yield from aligned(rows)
    yield "  GB is the rank's peak memory; MB sent is the most for one update of the priors."


def aligned(rows: Sequence[Sequence[str]]) -> Iterator[str]:
    """Yield the rows of a table as lines, with each column aligned to the right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        yield "  " + "  ".join(cell.rjust(width) for cell, width in zip(row, widths, strict=True))


def comparison_rows(comparison: Mapping[str, Any]) -> list[list[str]]:
    """Return a heading, and a row for each measure that either imager has."""
    rows = [["", *comparison["imagers"]]]
    for key, quantity in _MEASURES.items():
        values = [each.get(key) for each in comparison["imagers"].values()]
        if any(value is not None for value in values):
            rows.append([quantity.label, *map(quantity.cell, values)])
    imagers = [each.get("stokes", {}) for each in comparison["imagers"].values()]
    for stokes, key in product(list(imagers[0])[1:], ("flux", "residual_rms", "residual_peak")):
        cells = (_MEASURES[key].cell(each[stokes][key]) for each in imagers)
        rows.append([f"{stokes}: {_MEASURES[key].label}", *cells])
    return rows


def band_rows(summary: Mapping[str, Any]) -> list[list[str]]:
    """Return a heading, and a row of results for each band."""
    columns = {key: each for key, each in _BAND_COLUMNS.items() if key in summary["bands"][0]}
    rows = [["Band", *(quantity.label for quantity in columns.values())]]
    for index, band in enumerate(summary["bands"]):
        cells = [quantity.cell(band[key]) for key, quantity in columns.items()]
        rows.append([str(index), *cells])
    return rows


def setting_rows(summary: Mapping[str, Any]) -> list[list[str]]:
    """Return the options that have a value, and then the libraries' versions."""
    rows = [["Option", "Value"]]
    for name, value in summary["settings"].items():
        if value is not None and value is not False and value != []:
            words = value if isinstance(value, list) else [value]
            rows.append(["--" + name.replace("_", "-"), " ".join(map(str, words))])
    versions = [f"{library} {version}" for library, version in summary["versions"].items()]
    rows.append(["Versions", ", ".join(versions)])
    return rows


def _hertz(width: float) -> str:
    return f"{width / 1e6:.6g} MHz" if width >= 1e6 else f"{width / 1e3:.6g} kHz"


def _count(number: int, noun: str) -> str:
    plural = f"{noun[:-1]}ies" if noun.endswith("y") else f"{noun}s"
    return f"{number:,} {noun if number == 1 else plural}"
