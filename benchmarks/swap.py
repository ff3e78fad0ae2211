"""`pfb-wsclean` beside WSClean, on one command line for each public observation.

python benchmarks/swap.py [OBSERVATION ...]
"""

import shutil
import sys
from pathlib import Path

import numpy as np
from astropy.io import fits
from harness import WORK, compile_kernels, measure, print_row, real_cases, unpack
from matplotlib.colors import AsinhNorm, Normalize
from matplotlib.figure import Figure

PROGRAMS = {
    "pfb-faceted": (sys.executable, "-c", "from pfb_faceted.cli.wsclean import main; main()"),
    "WSClean": ("wsclean",),
}
LINE = (
    "-weight briggs 0 -multiscale -niter 1000000 -mgain 0.8 -auto-mask 3 -auto-threshold 1"
    " -use-wgridder -no-small-inversion -no-update-model-required"
)
DRAWN = "vla_3c391"
FRAME = np.s_[120:350, 40:270]


def image_of(prefix: Path, kind: str) -> np.ndarray:
    return np.squeeze(fits.getdata(f"{prefix}-{kind}.fits"))


def swap(name: str) -> None:
    case = real_cases()[name]
    folder = WORK / "swap" / name
    shutil.rmtree(folder, ignore_errors=True)
    path = unpack(name, folder)
    size = case["size"]
    grid = "-size", size, size, "-scale", f"{case['cell_arcsec']}asec", "-field", case["field"]
    seconds = []
    for label, program in PROGRAMS.items():
        words = *program, *grid, *LINE.split(), "-name", folder / label, path
        seconds.append(measure(*words, env={"OPENBLAS_NUM_THREADS": "1"}).cpu)
    dirty, image, residual = (
        [image_of(folder / label, kind) for label in PROGRAMS]
        for kind in ("dirty", "image", "residual")
    )
    difference = np.abs(dirty[0] - dirty[1]).max() / np.abs(dirty[1]).max()
    ratios = image[0].max() / image[1].max(), residual[0].std() / residual[1].std()
    times = "{:.1f} / {:.1f}".format(*seconds)
    print_row([name, f"{difference:.0e}", *(f"{ratio:.2f}" for ratio in ratios), times])
    if name == DRAWN:
        draw(folder)


def draw(folder: Path) -> None:
    titles = {"image": "Restored", "model": "Model", "residual": "Residual"}
    figure = Figure(figsize=(10, 6.9), layout="constrained")
    grid = figure.subplots(2, 3)
    for column, (kind, title) in zip(grid.T, titles.items(), strict=True):
        images = [1e3 * image_of(folder / label, kind)[FRAME] for label in PROGRAMS]
        peak = float(np.percentile(np.abs(images[kind == "residual"]), 99.98))
        norm = Normalize(-peak, peak) if kind == "residual" else AsinhNorm(peak / 8, 0, peak)
        for axes, image in zip(column, images, strict=True):
            colours = "RdBu_r" if kind == "residual" else "inferno"
            axes.imshow(image, origin="lower", norm=norm, cmap=colours)
            axes.set(xticks=[], yticks=[])
        unit = "mJy/pixel" if kind == "model" else "mJy/beam"
        column[0].set_title(
            f"{title}, to {'±' * (kind == 'residual')}{float(f'{peak:.2g}'):g} {unit}"
        )
    for axes, label in zip(grid[:, 0], PROGRAMS, strict=True):
        axes.set_ylabel(label, size=14)
    figure.savefig(WORK / "3c391.png", dpi=90)


if __name__ == "__main__":
    compile_kernels()
    heading = ["Ours / WSClean", "Dirty images differ by", "Peak", "Residual rms", "CPU s"]
    print_row(heading, is_heading=True)
    for each in sys.argv[1:] or [name for name, case in real_cases().items() if case["source"]]:
        swap(each)
