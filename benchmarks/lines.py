"""`muffin` beside WSClean on line cubes: a real galaxy, and a simulated one of many channels.

python benchmarks/lines.py [long] [ngc5921] [disc]
"""

import shutil
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits
from casacore import tables
from ducc0.wgridder import dirty2vis
from harness import (
    KEEPS_WORK,
    ROOT,
    WORK,
    Cost,
    compile_kernels,
    image,
    kept,
    measure,
    print_row,
    unpack,
)
from matplotlib.figure import Figure
from numpy.typing import NDArray
from real import flag_baselines, gaussian_of
from scipy import ndimage

sys.path.append(str(ROOT / "tests"))
from cubes import save
from oracles import ARCSEC, LIGHT_SPEED, cube_of, directions, snr_db

Array = NDArray[Any]
CLEAN = (
    "-weight briggs 0 -multiscale -niter 1000000 -mgain 0.8 -auto-mask 3 -auto-threshold 1"
    " -use-wgridder -no-update-model-required"
)


def visibilities_of(plane: Array, uvw: Array, cell: float) -> Array:
    """Return those of a (y, x) model with pixels of `cell` arcseconds, by ducc."""
    options = {"pixsize_x": cell * ARCSEC, "pixsize_y": cell * ARCSEC, "epsilon": 1e-6}
    options |= {"do_wgridding": True, "flip_v": True, "divide_by_n": False}
    plane = np.ascontiguousarray(plane.T, float)
    return dirty2vis(uvw=uvw, freq=np.array([LIGHT_SPEED]), dirty=plane, **options)[:, 0]


def clean(path: Path, size: int, cell: float, nband: int, *more: object) -> tuple[Array, Cost]:
    """Return WSClean's (band, y, x) model, and its cost."""
    prefix = path.parent / "clean" / "ws"

    def run() -> dict[str, Any]:
        prefix.parent.mkdir(exist_ok=True)
        grid = "-size", size, size, "-scale", f"{cell}asec", "-channels-out", nband
        words = "wsclean", *grid, *CLEAN.split(), *more, "-name", prefix, path
        return vars(measure(*words, env={"OPENBLAS_NUM_THREADS": "1"}))

    cost = Cost(**kept(path.parent / "wsclean.json", run))
    planes = [fits.getdata(f"{prefix}-{band:04}-model.fits") for band in range(nband)]
    return np.squeeze(planes), cost


def fresh(name: str) -> tuple[Path, bool]:
    """Return a folder, and whether it has yet to be filled."""
    folder = WORK / "lines" / name
    if not (KEEPS_WORK and folder.exists()):
        shutil.rmtree(folder, ignore_errors=True)
        folder.mkdir(parents=True)
    return folder, not any(folder.iterdir())


def ngc5921() -> None:
    """A sixth of the baselines is flagged for both, and judges their models."""
    folder, is_new = fresh("ngc5921")
    paths = [folder / part / "vla_ngc5921.ms" for part in ("kept", "held")]
    for path, held in zip(paths, (True, False), strict=True) if is_new else ():
        flag_baselines(unpack("vla_ngc5921", path.parent), 0, held=held)
    theirs, their_cost = clean(paths[0], 256, 12, 63, "-field", 2)
    grid = "--fields", 2, "--nx", 256, "--cell-size", 12, "--channels-per-band", 1
    cost = image(folder, "ours", "--ms", paths[0], *grid, command="muffin")
    print_row(["Imager", "Held-out χ² over that of no model", "CPU s", "Peak MB"], is_heading=True)
    empty = held_out(paths[1], np.zeros_like(theirs), [])
    for name, model, outside, own in (
        ("`muffin`", cube_of(folder / "ours", "model"), outside_of(folder / "ours"), cost),
        ("WSClean", theirs, [], their_cost),
    ):
        misfit = held_out(paths[1], model, outside) / empty
        print_row([name, f"{misfit:.5f}", f"{own.cpu:.1f}", f"{own.memory:.0f}"])
    image(folder, "ours", "--cube", folder / "ours", command="moments")
    draw_moments(folder / "ours")


def draw_moments(prefix: Path) -> None:
    figure = Figure(figsize=(10, 3), layout="constrained")
    titles = {"flux": "Jy/beam km/s", "velocity": "Velocity, km/s", "width": "Dispersion, km/s"}
    for axes, (kind, title) in zip(figure.subplots(1, 3), titles.items(), strict=True):
        plane = np.squeeze(fits.getdata(f"{prefix}-moments-{kind}.fits"))[104:152, 104:152]
        low, high = np.nanpercentile(plane, [1, 99])
        colours = "Spectral_r" if kind == "velocity" else "viridis"
        figure.colorbar(axes.imshow(plane, origin="lower", cmap=colours, vmin=low, vmax=high))
        axes.set(title=title, xticks=[], yticks=[])
    figure.savefig(WORK / "ngc5921.png", dpi=80)


def outside_of(prefix: Path) -> list[Array]:
    """Return the sources beyond the image, as `gaussian_of` takes them."""
    table = fits.getdata(f"{prefix}-sources.fits", "SOURCES")
    table = table[table["OUTSIDE"]]
    places = directions(table["Y"] - 1, table["X"] - 1, (256, 256), 12 * ARCSEC)
    shapes = table["MAJOR"] * ARCSEC, table["MINOR"] * ARCSEC, np.radians(table["ANGLE"])
    return list(np.column_stack([places, table["FLUX"], *shapes]))


def held_out(path: Path, model: Array, outside: list[Array]) -> float:
    """Return the χ² of a model in channels 2 to 59. The rest are far noisier than their weights."""
    with tables.table(str(path), ack=False) as main:
        rows = main.query("FIELD_ID==2 && ANTENNA1!=ANTENNA2 && !FLAG_ROW")
        data = rows.getcol("DATA").mean(axis=2)
        weight = rows.getcol("WEIGHT_SPECTRUM").mean(axis=2) * ~rows.getcol("FLAG").any(axis=2)
        metres = rows.getcol("UVW")
    with tables.table(f"{path}/SPECTRAL_WINDOW", ack=False) as windows:
        frequency = windows.getcell("CHAN_FREQ", 0)
    total = 0.0
    for channel in range(2, 60):
        uvw = metres * frequency[channel] / LIGHT_SPEED
        residual = data[:, channel] - visibilities_of(model[channel], uvw, 12)
        residual -= sum(gaussian_of(row, uvw) for row in outside)
        total += weight[:, channel] @ np.abs(residual) ** 2
    return total


@dataclass(frozen=True)
class Disc:
    """An inclined, rotating disc with two arms, and a continuum source seen through it.

    The channels span 1400 km/s whatever their number, and the whole cube's noise is fixed too.
    """

    nchan: int
    size: int = 128
    cell: float = 4.0
    # The true sky's pixels are this many times finer, and lie between the image's.
    zoom: int = 3
    source: tuple[float, float] = (71.4, 52.7)

    @property
    def velocity(self) -> Array:
        return 1400 * (0.5 - (np.arange(self.nchan) + 0.5) / self.nchan)

    @property
    def frequency(self) -> Array:
        return 1.41e9 * (1 - self.velocity * 1e3 / LIGHT_SPEED)

    @property
    def continuum(self) -> Array:
        return 0.1 * (self.frequency / 1.41e9) ** -0.8

    @property
    def absorption(self) -> Array:
        return self.continuum * np.expm1(-0.5 * np.exp(-0.5 * ((self.velocity - 60) / 12) ** 2))

    def emission(self) -> Any:
        """Yield each channel's fine (y, x) plane, in Jy/pixel. The line has 30 Jy km/s."""
        y, x = (np.indices((self.zoom * self.size,) * 2) / self.zoom - 63.6) * self.cell
        along = x * np.cos(0.6) + y * np.sin(0.6)
        across = (y * np.cos(0.6) - x * np.sin(0.6)) / np.cos(1.0)
        radius = np.hypot(along, across)
        arms = 1 + 0.6 * np.cos(2 * np.arctan2(across, along) - radius / 18)
        density = arms * np.exp(-((radius / 110) ** 4)) * -np.expm1(-((radius / 25) ** 2))
        density *= 30 / density.sum() / (10 * (2 * np.pi) ** 0.5)
        speed = 180 * np.tanh(radius / 35) * np.sin(1.0) * along / np.maximum(radius, 1e-9)
        for velocity in self.velocity:
            exponent = -0.5 * ((velocity - speed) / 10) ** 2
            yield density * np.exp(np.maximum(exponent, -30)) * (exponent > -30)

    def observe(self, folder: Path) -> None:
        """Write sim.ms: eight hours of the VLA in its C configuration."""
        sky = save(folder / "point.fits", np.ones((8, 8)))
        band = "--nchan", self.nchan, "--freq-range", *self.frequency[[0, -1]]
        track = "--array", "vla-c", "--hours", 8, "--ntime", 16, "--cell-size", self.cell
        image(folder, "sim", "--sky", sky, *band, *track, command="simulate")
        noise = 0.05 * (self.nchan / 512) ** 0.5
        generator = np.random.default_rng(0)
        place = directions(*np.array(self.source), (self.size,) * 2, self.cell * ARCSEC)
        with tables.table(str(folder / "sim.ms"), readonly=False, ack=False) as main:
            metres = main.getcol("UVW")
            data = main.getcol("DATA")
            points = self.continuum + self.absorption
            for channel, plane in enumerate(self.emission()):
                uvw = metres * self.frequency[channel] / LIGHT_SPEED
                values = points[channel] * np.exp(2j * np.pi * uvw @ place)
                if plane.any():
                    values += visibilities_of(plane, uvw, self.cell / self.zoom)
                draws = generator.standard_normal((len(uvw), 2 * data.shape[2])).view(complex)
                data[:, channel] = values[:, None] + noise * draws
            main.putcol("DATA", data)

    def smoothed_line(self, width: float) -> Array:
        """Return the (channel, y, x) line through a Gaussian of that deviation in pixels."""
        fine = (
            ndimage.gaussian_filter(e, self.zoom * width) if e.any() else e for e in self.emission()
        )
        line = np.array([self.zoom**2 * plane[:: self.zoom, :: self.zoom] for plane in fine])
        return line + self.absorption[:, None, None] * self.smoothed_point(width)

    def smoothed_point(self, width: float) -> Array:
        y, x = np.indices((self.size,) * 2)
        squares = (y - self.source[0]) ** 2 + (x - self.source[1]) ** 2
        return np.exp(-0.5 * squares / width**2) / (2 * np.pi * width**2)


def solved(disc: Disc) -> tuple[Path, Cost]:
    folder, is_new = fresh(f"disc{disc.nchan}")
    if is_new:
        disc.observe(folder)
    grid = "--nx", disc.size, "--cell-size", disc.cell, "--channels-per-band", 1
    data = "--ms", folder / "sim.ms", "--spectral-frame", "none"
    return folder, image(folder, "ours", *data, *grid, command="muffin")


def disc() -> None:
    """WSClean's continuum is the mean of its model in the channels that are free of the line."""
    sky = Disc(512)
    folder, cost = solved(sky)
    theirs, their_cost = clean(folder / "sim.ms", sky.size, sky.cell, sky.nchan)
    header = fits.getheader(folder / "ours-cube-image.fits")
    width = 3600 * (header["BMAJ"] * header["BMIN"] / 8 / np.log(2)) ** 0.5 / sky.cell
    line = sky.smoothed_line(width)
    total = line + sky.continuum[:, None, None] * sky.smoothed_point(width)
    their_line = theirs - theirs[np.abs(sky.velocity) > 220].mean(axis=0)
    is_absorbed = (np.abs(sky.velocity - 60) < 40)[:, None, None] & (
        sky.smoothed_point(width) > 1e-4
    )
    heading = ["Imager", "Model, dB", "Line, dB", "Line's flux", "Absorption's", "CPU s", "Peak MB"]
    print_row(heading, is_heading=True)
    ours = cube_of(folder / "ours", "model"), cube_of(folder / "ours", "line-model")
    for name, cubes, own in (
        ("`muffin`", ours, cost),
        ("WSClean", (theirs, their_line), their_cost),
    ):
        smoothed = [ndimage.gaussian_filter(cube, width, axes=(1, 2)) for cube in cubes]
        scores = f"{snr_db(total, smoothed[0]):.1f}", f"{snr_db(line, smoothed[1]):.1f}"
        fluxes = (
            cubes[1].sum() / line.sum(),
            smoothed[1][is_absorbed].sum() / line[is_absorbed].sum(),
        )
        costs = f"{own.cpu:.0f}", f"{own.memory:.0f}"
        print_row([name, *scores, *(f"{flux:.3f}" for flux in fluxes), *costs])


def long() -> None:
    print_row(["Channels", "Line's flux", "CPU s", "Peak MB"], is_heading=True)
    for sky in (Disc(512), Disc(5120)):
        folder, cost = solved(sky)
        true_flux = 30 * sky.nchan / 1400 + sky.absorption.sum()
        with fits.open(folder / "ours-cube-line-model.fits", memmap=False) as units:
            planes = (units[0].section[0, band] for band in range(sky.nchan))
            flux = sum(plane.sum(dtype=float) for plane in planes) / true_flux
        print_row([sky.nchan, f"{flux:.3f}", f"{cost.cpu:.0f}", f"{cost.memory:.0f}"])


if __name__ == "__main__":
    compile_kernels()
    for name in sys.argv[1:] or ("long", "ngc5921", "disc"):
        {"ngc5921": ngc5921, "disc": disc, "long": long}[name]()
        print()
