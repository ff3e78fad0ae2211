"""The default beside `--cold-start`, where bright sources are 2 to 6 pixels wide.

python benchmarks/knots.py [CASE]

Each sky lies on the grid of a case of `yardstick.py`, by default `small`.
"""

import sys

import numpy as np
from astropy.io import fits
from harness import SHARED, WORK, compile_kernels, image, print_row, simulated, yardstick

# The full widths in pixels, and the peak of the diffuse emission over that of the brightest source.
SKIES = [((2,), 0), ((3,), 0), ((6,), 0), ((2, 3, 4, 6), 0.01), ((3,), 0.1), ((2, 3, 4, 6), 0.3)]
SOURCES = 12


def sky_of(widths: tuple[int, ...], diffuse: float, size: int) -> np.ndarray:
    generator = np.random.default_rng(size)
    name = {256: "w28_256.fits", 512: "w28_512.fits"}[size]
    filaments = np.maximum(np.squeeze(fits.getdata(SHARED / "data/images" / name)), 0)
    sky = diffuse * filaments / filaments.max()
    rows, columns = np.indices(sky.shape)
    for number, peak in enumerate(np.geomspace(1, 0.1, SOURCES)):
        row, column = generator.uniform(0.2, 0.8, 2) * size
        squares = (rows - row) ** 2 + (columns - column) ** 2
        sky = sky + peak * 0.5 ** (4 * squares / widths[number % len(widths)] ** 2)
    return sky


def main() -> None:
    case = sys.argv[1] if len(sys.argv) > 1 else "small"
    compile_kernels()
    print_row(["Widths", "Diffuse peak", "model_db", "smoothed_db", "CPU s"], is_heading=True)
    for number, (widths, diffuse) in enumerate(SKIES):
        path = WORK / "knots.fits"
        fits.writeto(path, sky_of(widths, diffuse, 256 if case == "small" else 512), overwrite=True)
        folder, options = simulated(f"knots-{case}-{number}", case, sky=str(path))
        costs = [image(folder, "ours", *options), image(folder, "cold", *options, "--cold-start")]
        ours, cold = (yardstick("score", folder, folder / name) for name in ("ours", "cold"))
        scores = (f"{ours[name]:.1f} / {cold[name]:.1f}" for name in ("model_db", "smoothed_db"))
        times = " / ".join(f"{cost.cpu:.0f}" for cost in costs)
        print_row([", ".join(map(str, widths)), diffuse, *scores, times])


if __name__ == "__main__":
    main()
