"""What a run has made, as the end of its log and the head of its report say it."""

from collections.abc import Mapping
from typing import Any

_PREFIXES = ((1.0, ""), (1e-3, "m"), (1e-6, "u"), (1e-9, "n"))


def flux_text(jansky: float, unit: str = "Jy") -> str:
    """Return a flux or a brightness with three digits and the prefix that suits it."""
    rounded = float(f"{jansky:.3g}")
    size, prefix = next((each for each in _PREFIXES if abs(rounded) >= each[0]), _PREFIXES[0])
    return f"{rounded / size:g} {prefix}{unit}"


def beam_text(beam: Mapping[str, float]) -> str:
    """Return a summary's entry for a beam as 6.12 x 5.4 arcsec, PA 30 deg."""
    factor, unit = (1e3, "mas") if beam["major_arcsec"] < 0.1 else (1, "arcsec")
    major, minor = (float(f"{factor * beam[key]:.3g}") for key in ("major_arcsec", "minor_arcsec"))
    return f"{major:g} x {minor:g} {unit}, PA {round(beam['angle_deg'])} deg"


def ending_text(solve: Mapping[str, Any]) -> str:
    """Return how a run, or one of its sub-cubes, ended."""
    if solve.get("diverged"):
        return "diverged; the model is its best iterate"
    return "converged" if solve["converged"] else "did not converge"


def result_rows(summary: Mapping[str, Any]) -> list[list[str]]:
    """Return a label and a text for each fact of an imaging run's summary."""
    rows = []
    if "converged" in summary:
        rows.append(["Solve", ending_text(summary)])
    rows.append(["Beam", beam_text(summary["beam"])])
    parameters = summary.get("stokes", {"": summary})
    for stokes, facts in parameters.items():
        # An earlier release's summary lacks these.
        own = _image_rows(facts["image"]) if "image" in facts else []
        if stokes == next(iter(parameters)):
            rows += [[f"{label}, {stokes}" if stokes else label, text] for label, text in own]
        elif own:
            rows.append([stokes, "; ".join(f"{name.lower()} {text}" for name, text in own[:2])])
    if "components" in summary:
        found = summary["components"]
        text = f"{found['inside']:,}, with {flux_text(found['flux'])}" if found["inside"] else "0"
        outside = f"; {found['outside']} more outside the image" if found["outside"] else ""
        rows.append(["Components", text + outside])
    return rows


def _image_rows(image: Mapping[str, Any]) -> list[list[str]]:
    peak = flux_text(image["peak"], "Jy/beam")
    rms = flux_text(image["rms"], "Jy/beam")
    if "flux" not in image:
        return [["Dirty rms", rms], ["Peak", peak]]
    if image["expected_noise"]:
        rms += f" (expected {flux_text(image['expected_noise'], 'Jy/beam')})"
    rows = [["Residual rms", rms], ["Peak", peak]]
    if image["rms"]:
        ratio = abs(image["peak"]) / image["rms"]
        rows.append(["Dynamic range", f"{float(f'{ratio:.3g}'):,.0f}"])
    flux = f"{flux_text(image['flux'])} at {image['frequency'] / 1e6:.6g} MHz"
    return [*rows, ["Model flux", flux]]
