"""MUFFIN: its tuning against a search with the truth, and the paper's Galaxy-HI.

python benchmarks/muffin.py [tuning] [galaxy]

`default` is `galaxy` without its long rows.
"""

import shutil
import sys
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits
from harness import ROOT, SHARED, WORK, image, measure, print_row, summary_of
from numpy.typing import NDArray
from scipy import ndimage

from pfb_faceted import MuffinSettings, muffin

sys.path.append(str(ROOT / "tests"))
from cubes import best_wiener_db, convolved, frequency_cards, observed, save, save_pair
from oracles import cube_of, snr_db

Array = NDArray[Any]
LINE = 1.42e9


def fresh(name: str) -> Path:
    shutil.rmtree(folder := WORK / name, ignore_errors=True)
    folder.mkdir(parents=True)
    return folder


def galaxy_cube(frequency: Array, binning: int = 1) -> tuple[Array, Array]:
    """Return M31 with power laws, and a line of twice the continuum in its brightest pixels."""
    sky = np.maximum(np.squeeze(fits.getdata(SHARED / "data/images/m31_256.fits")), 0)
    size = len(sky) // binning
    sky = sky.reshape(size, binning, size, binning).mean(axis=(1, 3), dtype=float)
    sky /= sky.max()
    field = ndimage.gaussian_filter(np.random.default_rng(0).standard_normal(sky.shape), size / 20)
    index = -0.7 + 0.2 * field / field.std() + 0.5 * sky
    continuum = sky * (frequency[:, None, None] / frequency[0]) ** index
    line, channel = np.zeros_like(continuum), np.abs(frequency - LINE).argmin()
    line[channel] = 2 * continuum[channel] * (sky > 0.5)
    return continuum + line, line


def tuning() -> None:
    heading = [
        "Noise",
        "Best Wiener",
        "Best of the grid",
        "Defaults",
        "Four starts",
        "admm",
        "dual-pg",
    ]
    print_row(heading, is_heading=True)
    truth = galaxy_cube(np.linspace(1.1e9, 1.54e9, 12), 4)[0]
    for colour in ("white", "psf"):
        dirty, psf, _ = observed(truth, colour)
        print_row(
            [colour, f"{best_wiener_db(truth, dirty, psf):.1f}", *searches(truth, dirty, psf)]
        )


def searches(truth: Array, dirty: Array, psf: Array) -> list[str]:
    names = save_pair(folder := fresh("tuning"), dirty, psf)[1::2]

    def score(weights: Any = (None, None), **more: Any) -> float:
        given = dict(
            zip(
                ("dirty", "psf", "spatial_weight", "spectral_weight"),
                (*names, *weights),
                strict=True,
            )
        )
        more["whole_cube"] = True
        muffin(MuffinSettings(output_filename=folder / "run", overwrite=True, **given, **more))
        return snr_db(truth, cube_of(folder / "run", "model"))

    default, facts = score(), summary_of(folder, "run")["muffin"]
    found = np.array([facts["spatial_weight"], facts["spectral_weight"]])
    grid = {pair: score(found * pair) for pair in product(3.0 ** np.arange(-2, 3), repeat=2)}
    best = found * max(grid, key=grid.__getitem__)
    starts = (score(best * pair, tune=True) for pair in product((0.1, 10), repeat=2))
    others = (f"{score(solver=name):.1f}" for name in ("admm", "dual-pg"))
    return [
        f"{max(grid.values()):.1f}",
        f"{default:.1f}",
        ", ".join(f"{s:.1f}" for s in starts),
        *others,
    ]


def galaxy(*, is_full: bool = True) -> None:
    """The PSFs are MeerKAT's over eight hours. Both imagers get the same dirty images."""
    folder, frequency = fresh("galaxy"), 950e6 + 2e6 * np.arange(256)
    truth, line = galaxy_cube(frequency)
    sky = save(folder / "sky.fits", truth, frequency_cards(3, 950e6, 2e6))
    array = "--array", SHARED / "data/arrays/meerkat.itrf.txt", "--hours", 8, "--ntime", 10
    image(folder, "sim", "--sky", sky, *array, "--cell-size", 2.5, command="simulate")
    grid = "--nx", 256, "--cell-size", 2.5, "--nband", 256, "--weighting", "uniform"
    image(folder, "in", "--ms", folder / "sim.ms", *grid, command="dirty")
    dirty = convolved(truth, cube_of(folder / "in", "psf"))
    dirty += (
        0.1 * np.sqrt(np.mean(dirty**2)) * np.random.default_rng(1).standard_normal(dirty.shape)
    )
    (folder / "in-cube-dirty.fits").unlink()
    for band, plane in enumerate(dirty):
        with fits.open(folder / f"in-{band:04}-dirty.fits", "update") as units:
            units[0].data[...] = plane
    heading = ["Imager", "SNR, dB", "Line's flux", "CPU s", "Wall s", "Peak MB"]
    print_row(heading, is_heading=True)

    def row(name: str, model: Array, cost: Any) -> None:
        channel = line.sum(axis=(1, 2)).argmax()
        region = ndimage.binary_dilation(line[channel] > 0, iterations=4)
        fluxes = model[channel - 4 : channel + 5, region].sum(axis=1)
        share = (fluxes[4] - np.delete(fluxes, 4).mean()) / line.sum()
        scores = f"{snr_db(truth, model):.1f}", f"{share:.2f}"
        print_row([name, *scores, f"{cost.cpu:.0f}", f"{cost.wall:.0f}", f"{cost.memory:.0f}"])

    options = "--dirty", folder / "in", "--psf", folder / "in"
    cost = image(folder, "ours", *options, command="muffin")
    row("`muffin`", cube_of(folder / "ours", "model"), cost)
    if not is_full:
        return
    cost = image(folder, "ours", *options, "--whole-cube", command="muffin")
    row("`muffin --whole-cube`", cube_of(folder / "ours", "model"), cost)
    model, cost = polynomial_clean(folder)
    row("WSClean", model, cost)
    blurred = (ndimage.gaussian_filter(model, width, axes=(1, 2)) for width in (0.7, 1, 1.4, 2))
    row("… smoothed as suits it best", max(blurred, key=lambda m: snr_db(truth, m)), cost)


def polynomial_clean(folder: Path) -> tuple[Array, Any]:
    for path in folder.glob("in-0*.fits"):
        with fits.open(path, "update") as units:
            keys = "WSCIMGWG", "WSCNORMF", "WSCVWSUM", "WSCNVIS", "WSCENVIS"
            units[0].header.update(dict.fromkeys(keys, 1.0))
    line = (
        "wsclean -size 256 256 -scale 2.5asec -channels-out 256 -join-channels -multiscale"
        " -deconvolution-channels 8 -fit-spectral-pol 4 -niter 100000 -mgain 1 -auto-threshold 1"
        " -auto-mask 3 -no-update-model-required -no-reorder"
    )
    names = "-reuse-dirty", folder / "in", "-reuse-psf", folder / "in", "-name", folder / "clean"
    cost = measure(*line.split(), *names, folder / "sim.ms", env={"OPENBLAS_NUM_THREADS": "1"})
    paths = sorted(folder.glob("clean-0*-model.fits"))
    return np.array([np.squeeze(fits.getdata(path)) for path in paths], float), cost


if __name__ == "__main__":
    for name in sys.argv[1:] or ("tuning", "galaxy"):
        {"tuning": tuning, "galaxy": galaxy, "default": lambda: galaxy(is_full=False)}[name]()
        print()
