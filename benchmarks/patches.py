"""The solve on patches beside the solve on the whole image.

python benchmarks/patches.py
"""

import json
import sys
from pathlib import Path

import numpy as np
from astropy.io import fits
from harness import (
    compile_kernels,
    image,
    measure,
    print_row,
    summary_of,
    survey_scores,
    surveyed,
)
from scipy import ndimage

# What is changed in the case `deep`. The faint halo's peak is under the restored image's noise.
ROWS = {"deep": {}, "deep-faint-halo": {"halo": 400.0}}
DENSE = (
    sys.executable,
    "-c",
    "import sys; from pfb_faceted.solvers import constants; constants.LEAST_SPARSE_SIDE = 2**17;"
    " from pfb_faceted.cli.main import run; sys.exit(run(sys.argv[1:]))",
)


def at_the_beam(folder: Path, name: str) -> np.ndarray:
    """Return the model cube through a round Gaussian with the restoring beam's area."""
    header = fits.getheader(folder / f"{name}-MFS-image.fits")
    width = np.sqrt(header["BMAJ"] * header["BMIN"] / (8 * np.log(2))) / header["CDELT2"]
    cube = np.squeeze(fits.getdata(folder / f"{name}-cube-model.fits")).astype(float)
    return ndimage.gaussian_filter(cube, width, axes=(1, 2))


def compare(name: str) -> None:
    folder, options = surveyed(name, "deep", **ROWS[name])
    costs = [
        image(folder, "sparse", *options),
        measure(
            *DENSE, "hypersara", *options, "--output-filename", folder / "dense", "--overwrite"
        ),
    ]
    sparse, dense = (at_the_beam(folder, each) for each in ("sparse", "dense"))
    agreement = 20 * np.log10(np.linalg.norm(dense) / np.linalg.norm(sparse - dense))
    scores = [survey_scores(folder, each) for each in ("sparse", "dense")]
    print_row(
        [
            name,
            json.loads((folder / "case.json").read_text())["halo"],
            f"{100 * summary_of(folder, 'sparse')['subcubes'][0]['diffuse_share']:.0f} %",
            f"{agreement:.0f}",
            *(
                " / ".join(f"{each[key]:.3f}" for each in scores)
                for key in ("halo_flux", "model_error")
            ),
            " / ".join(f"{each.cpu:.0f}" for each in costs),
        ]
    )


if __name__ == "__main__":
    compile_kernels()
    heading = ["Halo", "On patches", "Agreement, dB", "halo_flux", "model_error", "CPU s"]
    print_row(["Sparse / dense", *heading], is_heading=True)
    for row in sys.argv[1:] or ROWS:
        compare(row)
