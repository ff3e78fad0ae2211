"""`hypersara` beside WSClean on the public observations, judged on baselines that neither saw.

python benchmarks/real.py [OBSERVATION ...] [--seeds N]

A sixth of the baselines is flagged. Both models then go through the same operator, ducc's, so the
misfit on those baselines and the residual image are measured alike. Each seed holds out others.
"""

import argparse
import shutil
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits
from casacore import tables
from ducc0.wgridder import dirty2vis, vis2dirty
from harness import PROGRAM, ROOT, WORK, compile_kernels, measure, print_row, real_cases, unpack
from matplotlib.colors import AsinhNorm
from matplotlib.figure import Figure
from numpy.typing import NDArray
from scipy import ndimage

sys.path.append(str(ROOT / "tests"))
from oracles import ARCSEC, LIGHT_SPEED, directions, stokes_i

Array = NDArray[Any]


@dataclass(frozen=True)
class Trial:
    """An MS with baselines flagged, and the (uvw, value, weight) that are kept and held out."""

    case: dict[str, Any]
    path: Path
    kept: tuple[Array, ...]
    held: tuple[Array, ...]


def flag_baselines(path: Path, seed: int, *, held: bool) -> None:
    """Flag a seeded sixth of the baselines, or all the others."""
    with tables.table(str(path), readonly=False, ack=False) as table:
        pairs = np.sort([table.getcol("ANTENNA1"), table.getcol("ANTENNA2")], axis=0)
        baselines, baseline_of = np.unique(pairs, axis=1, return_inverse=True)
        chosen = np.random.default_rng(seed).permutation(baselines.shape[1]) % 6 == 0
        rows = table.selectrows(np.flatnonzero(chosen[baseline_of.ravel()] == held))
        tables.taql("UPDATE $1 SET FLAG=T, FLAG_ROW=T", tables=[rows])


def prepare(name: str, seed: int = 0) -> Trial:
    case, folder = real_cases()[name], WORK / "real" / name
    shutil.rmtree(folder, ignore_errors=True)
    paths = [unpack(name, folder / part) for part in ("kept", "held")]
    for path, held in zip(paths, (True, False), strict=True):
        flag_baselines(path, seed, held=held)
    return Trial(case, paths[0], *(on_grid(path, case) for path in paths))


def on_grid(path: Path, case: dict[str, Any]) -> tuple[Array, ...]:
    visibilities = stokes_i(path, case["field"])
    is_inside = np.abs(visibilities[0][:, :2]).max(1) < 0.5 / (case["cell_arcsec"] * ARCSEC)
    return tuple(each[is_inside] for each in visibilities)


def gaussian_of(row: Array, uvw: Array) -> Array:
    """Return the visibilities of l, m, n - 1, a flux, two full widths and an angle in radians."""
    *place, flux, major, minor, angle = row
    turned = (uvw[:, 1] + 1j * uvw[:, 0]) * np.exp(-1j * angle)
    decay = (np.pi * np.hypot(major * turned.real, minor * turned.imag)) ** 2 / (4 * np.log(2))
    return flux * np.exp(2j * np.pi * (uvw @ place) - decay)


def judge(trial: Trial, model: Array, outside: Array | None = None) -> tuple[float, float, float]:
    """Return the held-out rms misfit, the rms of the Briggs 0 residual image, and the flux.

    `outside` has a row for each source beyond the image, as `gaussian_of` takes it.
    """
    outside = np.zeros((0, 7)) if outside is None else outside
    cell, size = trial.case["cell_arcsec"] * ARCSEC, len(model)
    options = {"freq": np.array([LIGHT_SPEED]), "pixsize_x": cell, "pixsize_y": cell}
    options |= {"epsilon": 1e-7, "do_wgridding": True, "flip_v": True, "divide_by_n": False}
    plane = np.ascontiguousarray(model.T, float)
    kept, held = (
        vis
        - dirty2vis(uvw=uvw, dirty=plane, **options)[:, 0]
        - sum(gaussian_of(row, uvw) for row in outside)
        for uvw, vis, _ in (trial.kept, trial.held)
    )
    uvw, _, weight = trial.kept
    folded = np.floor(uvw[:, :2] * np.where(uvw[:, 1:2] < 0, -1, 1) * cell * size) @ [1, 2 * size]
    cells = np.unique(folded, return_inverse=True)[1]
    density = np.bincount(cells, weight)
    robust = weight / (1 + 25 * density.sum() / (density @ density) * density[cells])
    values = (robust * kept / robust.sum())[:, None]
    residual = vis2dirty(uvw=uvw, vis=values, npix_x=size, npix_y=size, **options)
    misfit = np.average(np.abs(held) ** 2, weights=trial.held[2]) ** 0.5
    return float(misfit), float(np.sqrt(np.mean(residual**2))), float(model.sum(dtype=float))


def run_wsclean(trial: Trial) -> float:
    case = trial.case
    line = (
        f"wsclean -size {case['size']} {case['size']} -scale {case['cell_arcsec']}asec"
        f" -field {case['field']} -weight briggs 0 -multiscale -niter 1000000 -mgain 0.8"
        " -auto-mask 3 -auto-threshold 1 -use-wgridder -no-update-model-required -name"
    )
    arguments = *line.split(), trial.path.with_name("wsclean"), trial.path
    return measure(*arguments, env={"OPENBLAS_NUM_THREADS": "1"}).cpu


def run_ours(trial: Trial) -> float:
    """With one band, as WSClean has."""
    case = trial.case
    grid = "--nx", case["size"], "--cell-size", case["cell_arcsec"], "--nband", 1
    data = "--ms", trial.path, "--fields", case["field"]
    return measure(
        *PROGRAM, "hypersara", *data, *grid, "--output-filename", trial.path.with_name("ours")
    ).cpu


def models_of(trial: Trial) -> list[Array]:
    paths = (trial.path.with_name(f"{name}-model.fits") for name in ("ours", "wsclean"))
    return [np.squeeze(fits.getdata(path)).astype(float) for path in paths]


def outside_of(trial: Trial) -> Array:
    """Return our sources beyond the image, as `judge` needs them."""
    table = fits.getdata(trial.path.with_name("ours-sources.fits"), "SOURCES")
    table = table[table["OUTSIDE"]]
    shape = (trial.case["size"],) * 2
    places = directions(table["Y"] - 1, table["X"] - 1, shape, trial.case["cell_arcsec"] * ARCSEC)
    shapes = table["MAJOR"] * ARCSEC, table["MINOR"] * ARCSEC, np.radians(table["ANGLE"])
    return np.column_stack([places, table["FLUX"], *shapes])


def draw(models: dict[str, list[Array]]) -> None:
    figure = Figure(figsize=(2.1 * len(models), 4.5), layout="constrained")
    grid = figure.subplots(2, len(models), squeeze=False)
    for column, (name, pair) in zip(grid.T, models.items(), strict=True):
        smooth = [ndimage.gaussian_filter(model, max(len(model) / 256, 1)) for model in pair]
        scale = AsinhNorm(smooth[0].max() / 300, 0, smooth[0].max())
        for axes, image in zip(column, smooth, strict=True):
            axes.imshow(image, origin="lower", norm=scale, cmap="inferno")
            axes.set(xticks=[], yticks=[])
        column[0].set_title(name, fontsize=9)
    for axes, label in zip(grid[:, 0], ("pfb-faceted", "WSClean"), strict=True):
        axes.set_ylabel(label)
    figure.savefig(WORK / "real.png", dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser()
    parser.add_argument("names", nargs="*")
    parser.add_argument("--seeds", type=int, default=3)
    given = parser.parse_args()
    compile_kernels()
    heading = ["Ours / WSClean", "Held-out misfit", "Residual rms", "Flux, Jy", "CPU s"]
    print_row(heading, is_heading=True)
    models = {}
    for name in given.names or [name for name, case in real_cases().items() if case["source"]]:
        ratios = []
        # The first seed comes last, so that the fluxes, the times and the picture are its own.
        for seed in reversed(range(given.seeds)):
            trial = prepare(name, seed)
            seconds = run_ours(trial), run_wsclean(trial)
            models[name] = models_of(trial)
            ours = judge(trial, models[name][0], outside_of(trial))
            theirs = judge(trial, models[name][1])
            ratios.insert(0, np.divide(ours[:2], theirs[:2]))
        cells = (", ".join(f"{ratio:.2f}" for ratio in each) for each in np.transpose(ratios))
        fluxes = f"{ours[2]:.4g} / {theirs[2]:.4g}"
        print_row([name, *cells, fluxes, "{:.1f} / {:.1f}".format(*seconds)])
    draw(models)


if __name__ == "__main__":
    main()
