"""Calibration against known errors and on held-out baselines, and a real mosaic.

python benchmarks/effects.py [gains] [pointing] [held-out] [mosaic]
"""

import json
import shutil
import sys
from dataclasses import replace
from itertools import product
from math import factorial
from pathlib import Path

import numpy as np
import real
import zarr
from astropy.io import fits
from casacore import tables
from ducc0.wgridder import dirty2vis
from harness import (
    WORK,
    compile_kernels,
    image,
    print_row,
    simulated,
    summary_of,
    unpack,
    yardstick,
)
from matplotlib.colors import AsinhNorm
from matplotlib.figure import Figure
from scipy import ndimage

HEADING = ["model_db", "smoothed_db", "Faint flux", "CPU s"]


def row(name: str, folder: Path, *options: object, command: str = "calibrate") -> None:
    """The faint flux is that of the pixels between 1 and 5 % of the peak, over the truth's."""
    cost, scores = (
        image(folder, "ours", *options, command=command),
        yardstick("score", folder, folder / "ours"),
    )
    truth, model = (
        np.squeeze(fits.getdata(folder / n)).sum(0) for n in ("truth.fits", "ours-cube-model.fits")
    )
    smooth = ndimage.gaussian_filter(truth, 2)
    faint = (smooth > 0.01 * smooth.max()) & (smooth < 0.05 * smooth.max())
    quality = (f"{scores[key]:.1f}" for key in HEADING[:2])
    print_row([name, *quality, f"{model[faint].sum() / truth[faint].sum():.3f}", f"{cost.cpu:.0f}"])


def ends(table: tables.table, values: real.Array) -> list[real.Array]:
    return [values[table.getcol("SCAN_NUMBER"), table.getcol(f"ANTENNA{n}")] for n in (1, 2)]


def add_gains(folder: Path) -> None:
    """5 % in amplitude and 0.05 rad in phase, for each antenna and scan."""
    for seed, name in enumerate(("a.ms", "c.ms")):
        gains = 1 + 0.05 * np.random.default_rng(seed).standard_normal((7, 54)).view(complex)
        with tables.table(str(folder / name), readonly=False, ack=False) as table:
            first, second = ends(table, gains)
            table.putcol("DATA", table.getcol("DATA") * (first * second.conj())[:, None, None])


def add_pointing_errors(folder: Path) -> None:
    """Gaussian beams half as wide as the image, off by 15 % of that. The truth is the apparent sky.

    A baseline's error is exp(k · x), which is summed as its Taylor series.
    """
    truth, cell = (
        fits.getdata(folder / "truth.fits"),
        json.loads((folder / "case.json").read_text())["cell_arcsec"] * real.ARCSEC,
    )
    y, x = 2 * np.indices(truth.shape[1:]) / truth.shape[1] - 1
    options = {"pixsize_x": cell, "pixsize_y": cell, "epsilon": 1e-6, "do_wgridding": True}
    options |= {"flip_v": True, "divide_by_n": False, "nthreads": 0}
    for seed, name in enumerate(("a.ms", "c.ms"), 2):
        offsets = 0.15 * np.random.default_rng(seed).standard_normal((7, 27, 2))
        with tables.table(str(folder / name), readonly=False, ack=False) as table:
            (first, second), data, uvw = (
                ends(table, offsets),
                table.getcol("DATA"),
                table.getcol("UVW"),
            )
            k, loss = 4 * np.log(2) * (first + second), 4.0 ** -np.sum(first**2 + second**2, axis=1)
            loss /= loss.mean()
            frequency = np.linspace(1e9, 2e9, len(truth))
            for band, a, b in product(range(len(truth)), range(4), range(4)):
                if a + b < 4:
                    plane = np.ascontiguousarray((truth[band] * x**a * y**b).T)
                    term = dirty2vis(
                        uvw=uvw, freq=frequency[band : band + 1], dirty=plane, **options
                    )
                    factor = loss * k[:, 0] ** a * k[:, 1] ** b / factorial(a) / factorial(b)
                    data[:, band] += (factor - (a + b == 0))[:, None] * term
            table.putcol("DATA", data)


def gains() -> None:
    folder, options = simulated("gains", "standard")
    print_row(["Gain errors", *HEADING], is_heading=True)
    row("None: `hypersara`", folder, *options, command="hypersara")
    row("None: `calibrate`", folder, *options)
    add_gains(folder)
    row("5 %: `hypersara`", folder, *options, command="hypersara")
    row("5 %: `calibrate`", folder, *options)


def pointing() -> None:
    folder, options = simulated("pointing", "small", sky="m31_256.fits")
    print_row(["Pointing errors", *HEADING], is_heading=True)
    row("None: `hypersara`", folder, *options, command="hypersara")
    row("None: `calibrate --dde-degree 1`", folder, *options, "--dde-degree", 1)
    add_pointing_errors(folder)
    add_gains(folder)
    row("With gain errors: `calibrate`", folder, *options)
    row("… `--dde-degree 1`", folder, *options, "--dde-degree", 1)
    shutil.copytree(folder / "ours.dde", folder / "known.dde")
    known = "--dde-table", folder / "known.dde"
    row("… `hypersara` with those gains", folder, *options, *known, command="hypersara")


def held_out() -> None:
    """The gains come from the other baselines. The held-out weights are the MS's own."""
    print_row(
        ["Held-out rms misfit, Jy", "`hypersara`", "`calibrate`", "Intervals", "Flux, Jy"],
        is_heading=True,
    )
    for name in ("vla_3c273", "alma_hd142527_b9_3spw"):
        trial = real.prepare(name)
        folder, case = trial.path.parent, trial.case
        grid = "--nx", case["size"], "--cell-size", case["cell_arcsec"], "--nband", 1
        held, misfits, fluxes = folder.with_name("held") / trial.path.name, [], []
        for command in ("hypersara", "calibrate"):
            image(
                folder,
                command,
                "--ms",
                trial.path,
                "--fields",
                case["field"],
                *grid,
                command=command,
            )
            model = np.squeeze(fits.getdata(folder / f"{command}-model.fits"))
            if command == "calibrate":
                correct(held, folder / "calibrate.dde")
            misfits.append(raw_misfit(trial, held, model))
            fluxes.append(f"{model.sum():.4g}")
        count = summary_of(folder, "calibrate")["gains"]["intervals"]
        print_row([name, *(f"{each:.4g}" for each in misfits), count, " / ".join(fluxes)])


def correct(path: Path, store: Path) -> None:
    """Divide an MS by the gains and scale its weights, so that its χ² is that of the raw data."""
    group = zarr.open_group(str(store / "set0"), "r")
    known = np.nan_to_num(group["gains"][0, ..., 0], nan=1)
    with tables.table(str(path), readonly=False, ack=False) as table:
        when = np.searchsorted(group["start"][:], table.getcol("TIME"), "right") - 1
        first, second = (known[when, table.getcol(f"ANTENNA{n}")] for n in (1, 2))
        column = "CORRECTED_DATA" if "CORRECTED_DATA" in table.colnames() else "DATA"
        factor = (first * second.conj())[:, None]
        table.putcol(column, table.getcol(column) / factor[..., None])
        table.putcol("WEIGHT", table.getcol("WEIGHT") * np.abs(factor) ** 2)
        if "WEIGHT_SPECTRUM" in table.colnames() and table.iscelldefined("WEIGHT_SPECTRUM", 0):
            table.putcol(
                "WEIGHT_SPECTRUM", table.getcol("WEIGHT_SPECTRUM") * np.abs(factor[..., None]) ** 2
            )


def raw_misfit(trial: real.Trial, path: Path, model: real.Array) -> float:
    held = real.on_grid(path, trial.case)
    rescaling = (held[2].sum() / trial.held[2].sum()) ** 0.5
    return rescaling * real.judge(replace(trial, held=held), model)[0]


def mosaic() -> None:
    shutil.rmtree(folder := WORK / "mosaic", ignore_errors=True)
    data = "--ms", unpack("alma_antennae_mosaic", folder), "--beam", "gaussian:12", "--nband", 1
    cost = image(folder, "ours", *data, "--nx", 320, "--cell-size", 0.22)
    figure = Figure(figsize=(12, 4), layout="constrained")
    for axes, kind in zip(figure.subplots(1, 3), ("beam", "image", "residual"), strict=True):
        plane = np.squeeze(fits.getdata(folder / f"ours-{kind}.fits"))
        norm = AsinhNorm(np.nanmax(plane) / 10) if kind == "image" else None
        figure.colorbar(axes.imshow(plane, origin="lower", norm=norm, cmap="inferno"), shrink=0.8)
        axes.set(title=kind, xticks=[], yticks=[])
    figure.savefig(WORK / "mosaic.png", dpi=80)
    print(f"{cost.cpu:.0f} CPU s; converged: {summary_of(folder, 'ours')['converged']}")


if __name__ == "__main__":
    compile_kernels()
    tasks = {"gains": gains, "pointing": pointing, "held-out": held_out, "mosaic": mosaic}
    for task in sys.argv[1:] or tasks:
        tasks[task]()
        print()
