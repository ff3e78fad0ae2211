"""`hypersara`, given only the grid, beside WSClean on simulated skies.

python benchmarks/race.py [ROW ...]
"""

import sys
from pathlib import Path
from typing import Any

from astropy.io import fits
from casacore import tables
from harness import compile_kernels, image, kept, print_row, simulated, wsclean_cost, yardstick

# The yardstick's case, what is changed in it, and a factor on the flux.
ROWS: dict[str, tuple[str, dict[str, Any], float]] = {
    "standard": ("standard", {}, 1),
    "w28": ("standard", {"sky": "w28_512.fits", "seed": 7}, 1e-3),
    "m31": ("standard", {"sky": "m31_256.fits", "seed": 3, "isnr_db": 30}, 1e3),
    "wide": ("wide", {}, 1),
}
SCORES = ("model_db", "smoothed_db", "restored_db")


def rescale(folder: Path, factor: float) -> None:
    """Change the flux unit of the data and the truth, and leave the weights wrong."""
    for name in ("a.ms", "c.ms"):
        with tables.table(str(folder / name), readonly=False, ack=False) as table:
            table.putcol("DATA", table.getcol("DATA") * factor)
    fits.writeto(
        folder / "truth.fits", fits.getdata(folder / "truth.fits") * factor, overwrite=True
    )


def race(name: str) -> None:
    case, changes, factor = ROWS[name]
    folder, options = simulated(name, case, **changes)
    kept(folder / "rescaled.json", lambda: rescale(folder, factor) or {})
    clean = wsclean_cost("yardstick.py", folder)
    cost = image(folder, "ours", *options)
    ours, theirs = (yardstick("score", folder, folder / prefix) for prefix in ("ours", "wsclean"))
    print_row(
        [
            name,
            *(f"{ours[score]:.1f} / {theirs[score]:.1f}" for score in SCORES),
            f"{cost.cpu:.0f} / {clean.cpu:.0f} = {cost.cpu / clean.cpu:.2f}",
            f"{cost.wall:.0f} / {clean.wall:.0f} = {cost.wall / clean.wall:.2f}",
            f"{cost.memory:.0f} / {clean.memory}",
        ]
    )


if __name__ == "__main__":
    compile_kernels()
    print_row(["Ours / WSClean", *SCORES, "CPU s", "Wall s", "Peak MB"], is_heading=True)
    for row in sys.argv[1:] or ROWS:
        race(row)
