"""How halving and doubling each constant of the default solver moves the restored image's error.

python benchmarks/sensitivity.py [CONSTANT ...]

The sky is a small one of survey.py, with a galaxy, compact sources, and two sources outside.
"""

import sys
from concurrent.futures import ThreadPoolExecutor
from itertools import product
from pathlib import Path

from harness import compile_kernels, measure, print_row, survey_scores, surveyed

from pfb_faceted.solvers import constants

CASE = {"size": 256, "sources": 40, "outside": 2, "times": 12, "channels_per_band": 2}
# The solver's modules copy the constants when they are imported, so each run is a new process.
_PROGRAM = """
import sys
from pfb_faceted.solvers import constants
name, factor, *arguments = sys.argv[1:]
value = getattr(constants, name)
setattr(constants, name, type(value)(value * float(factor)))
from pfb_faceted.cli.main import run
sys.exit(run(arguments))
"""


def image_error(folder: Path, options: list[str], name: str, factor: float) -> float:
    prefix = f"{name}-{factor}"
    output = "--output-filename", folder / prefix, "--nthreads", 1
    measure(sys.executable, "-c", _PROGRAM, name, factor, "hypersara", *options, *output)
    error = survey_scores(folder, prefix)["image_error"]
    for path in folder.glob(f"{prefix}-*.fits"):
        path.unlink()
    return error


def main() -> None:
    compile_kernels()
    folder, options = surveyed("sensitivity", "spill", **CASE, extended=2e5)
    names = sys.argv[1:] or [name for name in vars(constants) if name.isupper()]
    usual = image_error(folder, options, names[0], 1)
    print_row([f"image_error over {usual}", "Halved", "Doubled"], is_heading=True)
    with ThreadPoolExecutor(2) as pool:
        errors = pool.map(
            lambda pair: image_error(folder, options, *pair), product(names, (0.5, 2))
        )
        for name in names:
            print_row([name, *(f"{next(errors) / usual:.3f}" for _ in range(2))])


if __name__ == "__main__":
    main()
