"""Plans, inventories and results as lines and tables."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from pfb_faceted.io.ms.selection import as_ranges

_BAND_COLUMNS = {
    "frequency": ("MHz", 1e6, ".3f"),
    "samples": ("Visibilities", 1, ",.0f"),
    "flux": ("Flux, Jy", 1, ".4g"),
    "residual_rms": ("Residual rms, Jy/beam", 1, ".3g"),
    "residual_peak": ("Residual peak, Jy/beam", 1, ".3g"),
    "reduced_chi_square": ("Reduced χ²", 1, ".4g"),
}
_MEASURES = {
    "wall": ("Wall time, s", 1),
    "cpu": ("CPU time, s", 1),
    "peak_memory": ("Peak memory, MB", 1e6),
    "flux": ("Model flux, Jy", 1),
    "residual_rms": ("Residual rms, Jy/beam", 1),
    "residual_peak": ("Residual peak, Jy/beam", 1),
    "residual_kurtosis": ("Residual's excess kurtosis", 1),
    "dynamic_range": ("Dynamic range", 1),
    "similarity_db": ("Similarity to the other, dB", 1),
    "model_db": ("Model's SNR, dB", 1),
    "smoothed_db": ("Smoothed model's SNR, dB", 1),
}


def plan_line(plan: Mapping[str, Any], memory: float, ranks: int) -> str:
    visibilities = f" {_count(plan['samples'], 'visibility')}," if plan["samples"] else ""
    return (
        f"{plan['nx']} x {plan['ny']} pixels of {plan['cell_size']:g} arcsec,"
        f" {_count(plan['nband'], 'band')},{visibilities}"
        f" about {memory / 1e9:.1f} GB{f' on {ranks} ranks' * (ranks > 1)}."
    )


def info_lines(summary: Mapping[str, Any]) -> Iterator[str]:
    """Yield the lines that `info` prints."""
    for ms in summary["sets"]:
        facts = [ms["telescope"], _count(ms["rows"], "row"), *ms["columns"]]
        yield f"{ms['path']}: {', '.join(filter(None, facts))}"
        for field in ms["fields"]:
            yield (
                f"  field {field['id']} ({field['name']}): {field['centre']},"
                f" {_count(field['rows'], 'row')}, scans {field['scans']}"
            )
        for window in ms["windows"]:
            yield (
                f"  spectral window {window['id']}: {_count(window['channels'], 'channel')},"
                f" {window['first'] / 1e6:.3f} to {window['last'] / 1e6:.3f} MHz,"
                f" {' '.join(window['correlations'])}"
            )
    if summary["plan"]:
        yield from _plan_lines(summary["plan"])
    else:
        yield "Plan: there are several fields; choose one with --fields."


def _plan_lines(plan: Mapping[str, Any]) -> Iterator[str]:
    yield "Plan: " + plan_line(plan, plan["memory"], len(plan["ranks"]))
    yield f"  memory allowed here: {plan['memory_allowed'] / 1e9:.1f} GB"
    if any(rank["batch"] for rank in plan["ranks"]):
        yield "  the visibilities do not fit, and are streamed"
    down, across = plan["facets"]
    yield f"  {down} x {across} facets, {_count(plan['subcubes'], 'sub-cube')}"
    yield f"  unflagged cross-correlations: {plan['usable_share']:.1%} of the selection"
    yield f"  longest baseline: {plan['longest_baseline']:,.0f} wavelengths"
    yield f"  w-term at the corner: {plan['w_phase']:.2g} rad"
    for index, band in enumerate(plan["bands"]):
        yield (
            f"  band {index}: {band['frequency'] / 1e6:.3f} MHz,"
            f" {band['width'] / 1e6:.3f} MHz wide, {_count(band['samples'], 'visibility')}"
        )
    if len(plan["ranks"]) > 1:
        yield from rank_lines(plan["ranks"])


def rank_lines(ranks: Sequence[Mapping[str, Any]]) -> Iterator[str]:
    """Yield a table of who holds what."""
    rows = [["rank", "sub-cubes", "tile rows", "tile columns", "bands", "samples", "GB", "MB sent"]]
    for number, rank in enumerate(ranks):
        tile = [f"{first}~{stop - 1}" if stop > first else "-" for first, stop in rank["tile"]]
        rows.append(
            [
                str(number),
                as_ranges(rank["subcubes"]),
                *tile,
                as_ranges(rank["bands"]) or "-",
                f"{rank['samples']:,}",
                f"{rank['memory'] / 1e9:.2f}",
                f"{rank['traffic'] / 1e6:.1f}",
            ]
        )
    yield from aligned(rows)
    yield "  GB is the rank's peak memory; MB sent is for one iteration."


def aligned(rows: Sequence[Sequence[str]]) -> Iterator[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        yield "  " + "  ".join(cell.rjust(width) for cell, width in zip(row, widths, strict=True))


def comparison_rows(comparison: Mapping[str, Any]) -> list[list[str]]:
    """Return a heading, and a row for each measure that either imager has."""
    rows = [["", *comparison["imagers"]]]
    for key, (label, unit) in _MEASURES.items():
        values = [each.get(key) for each in comparison["imagers"].values()]
        if any(value is not None for value in values):
            rows.append([label, *("-" if v is None else f"{v / unit:.4g}" for v in values)])
    return rows


def band_rows(summary: Mapping[str, Any]) -> list[list[str]]:
    columns = {key: each for key, each in _BAND_COLUMNS.items() if key in summary["bands"][0]}
    rows = [["Band", *(label for label, _, _ in columns.values())]]
    for index, band in enumerate(summary["bands"]):
        cells = (
            "-" if band[k] is None else format(band[k] / unit, style)
            for k, (_, unit, style) in columns.items()
        )
        rows.append([str(index), *cells])
    return rows


def setting_rows(summary: Mapping[str, Any]) -> list[list[str]]:
    """Return the options that have a value, and then the libraries' versions."""
    rows = [["Option", "Value"]]
    for name, value in summary["settings"].items():
        if value is not None and value is not False and value != []:
            words = value if isinstance(value, list) else [value]
            rows.append(["--" + name.replace("_", "-"), " ".join(map(str, words))])
    return [*rows, ["Versions", ", ".join(map(" ".join, summary["versions"].items()))]]


def _count(number: int, noun: str) -> str:
    plural = f"{noun[:-1]}ies" if noun.endswith("y") else f"{noun}s"
    return f"{number:,} {noun if number == 1 else plural}"
