"""`hypersara`, given only the grid, beside WSClean on skies that lie off the grid.

python benchmarks/skies.py [ROW ...]
"""

import json
import sys
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits
from harness import compile_kernels, image, print_row, survey_scores, surveyed, wsclean_cost
from scipy import spatial

# The case of survey.py, what is changed in it, and WSClean's kind of CLEAN if it runs too.
ROWS: dict[str, tuple[str, dict[str, Any], str | None]] = {
    "survey": ("survey", {}, "clean"),
    "survey-2048": ("survey", {"size": 2048, "sources": 1500}, "clean"),
    "deep": ("deep", {}, "clean"),
    "spill": ("spill", {}, "clean"),
    "galaxy": ("galaxy", {}, "multiscale"),
    **{f"{case}-seed": (case, {"seed": 5}, None) for case in ("deep", "spill", "galaxy")},
    **{
        f"{case}-w28": (case, {"seed": 9, "sky": "w28_256.fits"}, None)
        for case in ("deep", "spill", "galaxy")
    },
}
SCORES = (
    "image_error",
    "worst_error",
    "residual_peak",
    "model_error",
    "index_error",
    "faint_model",
    "halo_flux",
)


def coverage(folder: Path) -> str:
    """Return the shares of isolated sources whose fluxes and coordinates are within one error."""
    case = json.loads((folder / "case.json").read_text())
    sky = {name: values[: case["sources"]] for name, values in truth_of(folder).items()}
    table, header = fits.getdata(folder / "ours-sources.fits", "SOURCES", header=True)
    truth = np.column_stack([sky["x"], sky["y"]]) + case["size"] // 2 + 1
    distances, rows = spatial.KDTree(np.column_stack([table["X"], table["Y"]])).query(truth)
    is_isolated = spatial.KDTree(truth).query(truth, 2)[0][:, 1] > 15
    # The extended source lies in the middle.
    is_used = (distances < 3) & is_isolated & (np.hypot(sky["x"], sky["y"]) > 130)
    found = table[rows[is_used]]
    fluxes = sky["flux"] * (header["REFFREQ"] / 1.28e9) ** sky["index"]
    has_flux = np.abs(found["FLUX"] - fluxes[is_used]) < found["FLUX_ERR"]
    offsets = 1.5 * np.abs([found["X"], found["Y"]] - truth[is_used].T)
    has_position = offsets < [found["RA_ERR"], found["DEC_ERR"]]
    return f"{100 * has_flux.mean():.0f}, {100 * has_position.mean():.0f} % of {len(found)}"


def truth_of(folder: Path) -> dict[str, np.ndarray]:
    sky = np.load(folder / "sky.npz")
    return {name: sky[name] for name in ("x", "y", "flux", "index")}


def race(name: str) -> None:
    case, changes, clean = ROWS[name]
    folder, options = surveyed(name, case, **changes)
    costs = [image(folder, "ours", *options)]
    scores = [survey_scores(folder, "ours")]
    if clean:
        flags = ["--multiscale"] * (clean == "multiscale")
        costs.append(wsclean_cost("survey.py", folder, *flags))
        scores.append(survey_scores(folder, clean))
    cells = (" / ".join(f"{each[key]:.3g}" for each in scores if key in each) for key in SCORES)
    times = " / ".join(f"{each.cpu:.0f}" for each in costs)
    times += f" = {costs[0].cpu / costs[1].cpu:.2f}" if clean else ""
    memory = " / ".join(f"{each.memory:.0f}" for each in costs)
    print_row([name, *cells, times, memory, coverage(folder) if case == "deep" else ""])


if __name__ == "__main__":
    compile_kernels()
    heading = ["Ours / WSClean", *SCORES, "CPU s", "Peak MB", "Within one error"]
    print_row(heading, is_heading=True)
    for row in sys.argv[1:] or ROWS:
        race(row)
