"""`hypersara --pol IQUV` beside WSClean: on simulated skies, and on two real observations.

python benchmarks/polarisation.py [skies] [turned] [vlba] [vla]
"""

import json
import shutil
import sys
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits
from casacore import tables
from harness import (
    ROOT,
    WORK,
    compile_kernels,
    image,
    measure,
    print_row,
    real_cases,
    reference,
    surveyed,
    unpack,
    wsclean_cost,
)
from lines import CLEAN, visibilities_of
from numpy.typing import NDArray
from real import flag_baselines

sys.path.append(str(ROOT / "tests"))
from oracles import LIGHT_SPEED, cube_of, snr_db

Array = NDArray[Any]
SKIES = {"polarised": {}, "polarised-2": {"seed": 2, "sky": "m31_256.fits"}}


def skies() -> None:
    heading = ["Case", "Parameter", "image_error", "model_error", "CPU s", "Worst RM, in errors"]
    print_row(heading, is_heading=True)
    for name, changes in SKIES.items():
        folder, options = surveyed(name, "polarised", **changes)
        theirs = wsclean_cost("survey.py", folder, "--multiscale")
        ours = image(folder, "ours", *options, "--pol", "IQUV")
        rest = [f"{ours.cpu:.0f} / {theirs.cpu:.0f}", worst_measure(folder)]
        for stokes in "IQUV":
            texts = (
                reference("survey.py", "score", folder, folder / each, "--stokes", stokes)
                for each in ("ours", "multiscale")
            )
            own, other = map(json.loads, texts)
            cells = (f"{own[key]:.2f} / {other[key]:.2f}" for key in ("image_error", "model_error"))
            print_row([name * (stokes == "I"), stokes, *cells, *rest])
            rest = ["", ""]


def worst_measure(folder: Path) -> str:
    """Return the greatest error of a component's rotation measure, over its standard error."""
    sky = np.load(folder / "sky.npz")
    count = int(sky["compact"])
    middle = json.loads((folder / "case.json").read_text())["size"] // 2 + 1
    errors = []
    for row in fits.getdata(folder / "ours-sources.fits"):
        distances = np.hypot(sky["x"] + middle - row["X"], sky["y"] + middle - row["Y"])[:count]
        at = distances.argmin()
        is_same = distances[at] < 1 and abs(row["FLUX"] / sky["flux"][at] - 1) < 0.2
        if is_same and np.isfinite(row["RM"]):
            errors.append(abs(row["RM"] - sky["rotation"][at]) / row["RM_ERR"])
    return f"{max(errors):.1f} of {len(errors)}"


def turned() -> None:
    """Every angle of the data, the noise's included, is turned by 30 degrees."""
    folder, options = surveyed("polarised", "polarised")
    shutil.rmtree(copy := folder / "turned.ms", ignore_errors=True)
    shutil.copytree(folder / "obs.ms", copy)
    cos, sin = np.cos(np.radians(30)), np.sin(np.radians(30))
    matrix = np.array([[cos, -sin], [sin, cos]])
    with tables.table(str(copy), readonly=False, ack=False) as main:
        data = main.getcol("DATA")
        main.putcol("DATA", (matrix @ data.reshape(-1, 2, 2) @ matrix.T).reshape(data.shape))
    for name, path in (("plain", options[1]), ("turned", copy)):
        image(folder, name, "--ms", path, *options[2:], "--pol", "IQUV")
    print_row(["", *(f"{stokes}, dB" for stokes in "IQUV")], is_heading=True)
    for kind in ("model", "image"):
        plain, moved = (
            {each: cube_of(folder / name, f"{each}-{kind}") for each in "IQUV"}
            for name in ("plain", "turned")
        )
        expected = np.exp(2j * np.radians(30)) * (plain["Q"] + 1j * plain["U"])
        plain |= {"Q": expected.real, "U": expected.imag}
        print_row([kind, *(f"{snr_db(plain[each], moved[each]):.0f}" for each in "IQUV")])


def real_set(name: str, *parts: str) -> tuple[Path, list[Path], list[object]]:
    """Return a fresh folder, a copy of the observation for each part, and its grid."""
    folder = WORK / "polarisation" / name
    shutil.rmtree(folder, ignore_errors=True)
    case = real_cases()[name]
    grid = ["--nx", case["size"], "--cell-size", case["cell_arcsec"], "--nband", 1]
    return folder, [unpack(name, folder / part) for part in parts], grid


def core_of(prefix: Path, kind: str) -> tuple[float, float, float]:
    """Return the linear fraction, its angle in degrees and the circular one, at the peak of I."""
    i, q, u, v = (np.squeeze(fits.getdata(f"{prefix}-{each}-{kind}.fits")) for each in "IQUV")
    peak = np.unravel_index(i.argmax(), i.shape)
    linear = complex(q[peak], u[peak]) / i[peak]
    return abs(linear), np.angle(linear, True) / 2, v[peak] / i[peak]


def vlba() -> None:
    """A sixth of the baselines is flagged for both, and judges their models of Q and U."""
    name = "vlba_j1033_pol"
    folder, (kept, held), grid = real_set(name, "kept", "held")
    flag_baselines(kept, 0, held=True)
    flag_baselines(held, 0, held=False)
    image(folder, "ours", "--ms", kept, *grid, "--pol", "IQUV")
    size = "-size", grid[1], grid[1], "-scale", f"{grid[3]}asec"
    words = "wsclean", *size, *CLEAN.split(), "-pol", "IQUV", "-join-polarizations", "-name"
    measure(*words, folder / "wsclean", kept, env={"OPENBLAS_NUM_THREADS": "1"})
    heading = ["Imager", "Linear, %", "Angle", "V, %", "Held-out rms of Q, mJy", "Of U"]
    print_row(heading, is_heading=True)
    for label, prefix in (("`hypersara`", folder / "ours"), ("WSClean", folder / "wsclean")):
        linear, angle, circular = core_of(prefix, "image")
        misfits = (f"{1e3 * held_out(held, prefix, each, grid[3]):.2f}" for each in "QU")
        print_row([label, f"{100 * linear:.2f}", f"{angle:.1f}", f"{100 * circular:.2f}", *misfits])


def held_out(path: Path, prefix: Path, stokes: str, cell: Any) -> float:
    """Return the rms misfit of a model of Q or U, for circular feeds."""
    model = np.squeeze(fits.getdata(f"{prefix}-{stokes}-model.fits"))
    sums = np.zeros(2)
    with tables.table(str(path), ack=False) as main:
        for rows in main.query("ANTENNA1!=ANTENNA2 && !FLAG_ROW").iter(["DATA_DESC_ID"]):
            setup = main.getkeyword("DATA_DESCRIPTION")
            with tables.table(setup.removeprefix("Table: "), ack=False) as table:
                window = table.getcell("SPECTRAL_WINDOW_ID", rows.getcell("DATA_DESC_ID", 0))
            with tables.table(f"{path}/SPECTRAL_WINDOW", ack=False) as table:
                frequency = table.getcell("CHAN_FREQ", window)
            right, left = np.moveaxis(rows.getcol("DATA")[..., 1:3], 2, 0)
            values = (right + left) / 2 if stokes == "Q" else (right - left) / 2j
            weight = rows.getcol("WEIGHT")[:, 1:2] * ~rows.getcol("FLAG")[..., 1:3].any(axis=2)
            uvw = rows.getcol("UVW")[:, None] * frequency[:, None] / LIGHT_SPEED
            residual = values.ravel() - visibilities_of(model, uvw.reshape(-1, 3), cell)
            sums += weight.ravel() @ np.abs(residual) ** 2, weight.sum()
    return float(sums[0] / sums[1]) ** 0.5


def vla() -> None:
    """3C273's data are in the feeds' frame."""
    folder, (path,), grid = real_set("vla_3c273", "all")
    with tables.table(str(path), ack=False) as main:
        scans = np.unique(main.getcol("SCAN_NUMBER")).tolist()
    print_row(["The core's angle", *(f"Scan {scan}" for scan in scans)], is_heading=True)
    for label, more in (("As they are", ()), ("`--parallactic`", ("--parallactic",))):
        angles = []
        for scan in scans:
            image(folder, "ours", "--ms", path, *grid, "--scans", scan, "--pol", "IQUV", *more)
            angles.append(f"{core_of(folder / 'ours', 'image')[1]:.0f}")
        print_row([label, *angles])


if __name__ == "__main__":
    compile_kernels()
    for name in sys.argv[1:] or ("skies", "turned", "vlba", "vla"):
        {"skies": skies, "turned": turned, "vlba": vlba, "vla": vla}[name]()
        print()
