"""The experiments of Thouvenin et al.: their cube, and their Tables 2 to 4 on smaller ones.

python benchmarks/paper.py [cube] [spatial] [spectral]
"""

import sys
from pathlib import Path

import numpy as np
from astropy.io import fits
from harness import compile_kernels, image, print_row, simulated, yardstick

HEADING = ["CPU s", "Peak MB", "aSNR", "aSNR log", "log_db"]


def row(name: str, folder: Path, *options: object, command: str = "hypersara") -> None:
    cost = image(folder, "ours", *options, command=command)
    truth = fits.getdata(folder / "truth.fits").astype(float)
    model = fits.getdata(folder / "ours-cube-model.fits")[0].astype(float)
    logs = (np.log10(np.maximum(cube, 0) + np.finfo(float).eps) for cube in (truth, model))
    scores = []
    for right, found in ((truth, model), logs):
        ratios = np.linalg.norm(right, axis=(1, 2)) / np.linalg.norm(right - found, axis=(1, 2))
        scores.append(f"{np.mean(20 * np.log10(ratios)):.2f} ± {np.std(20 * np.log10(ratios)):.2f}")
    faint = yardstick("score", folder, folder / "ours")["log_db"]
    print_row([name, f"{cost.cpu:.0f}", f"{cost.memory:.0f}", *scores, f"{faint:.2f}"])


def references(folder: Path, *options: object) -> None:
    row("SARA", folder, *options, command="sara")
    row("HyperSARA", folder, *options, "--facets", 1, 1, "--subcubes", 1)
    row("No low-rank term", folder, *options, "--low-rank-weight", 0, "--subcubes", 1)


def cube() -> None:
    folder, options = simulated("paper", "paper")
    row("1024 x 1024 x 20, 16 facets", folder, *options)


def spatial() -> None:
    """Half a visibility for each pixel and 60 dB, as in the paper."""
    folder, options = simulated("spatial", "paper", size=256, times=94)
    references(folder, *options)
    for overlap in (0, 0.06, 0.2, 0.33, 0.5):
        row(
            f"16 facets, overlap {overlap}",
            folder,
            *options,
            "--facets",
            4,
            4,
            "--overlap",
            overlap,
        )
    for side in (3, 2):
        facets = "--facets", side, side, "--overlap", 0.5
        row(f"{side**2} facets, overlap 0.5", folder, *options, *facets)


def spectral() -> None:
    """One visibility for each pixel and 60 dB, as in the paper."""
    changes = {"sky": "w28_256.fits", "size": 128, "bands": 100, "times": 47}
    folder, options = simulated("spectral", "paper", **changes)
    references(folder, *options)
    for count in (2, 5, 10, 16):
        row(f"{count} sub-cubes", folder, *options, "--facets", 1, 1, "--subcubes", count)


if __name__ == "__main__":
    compile_kernels()
    for name in sys.argv[1:] or ("cube", "spatial", "spectral"):
        print_row([name.capitalize(), *HEADING], is_heading=True)
        {"cube": cube, "spatial": spatial, "spectral": spectral}[name]()
        print()
