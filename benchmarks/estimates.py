"""The memory and CPU time that `info` estimates, over those measured with one thread.

python benchmarks/estimates.py [CASE ...]
"""

import shutil
import sys
from pathlib import Path
from typing import Any

from harness import PROGRAM, Cost, compile_kernels, image, measure, print_row, simulated, surveyed

from pfb_faceted import InfoSettings, info

IMAGERS = ("hypersara", "sara", "calibrate", "dirty", "predict", "reduce")
# How each case is made, and the commands that run on it.
CASES = {
    "survey-2048": (
        lambda name: surveyed(name, "survey", size=2048, sources=1500),
        ("hypersara", "dirty"),
    ),
    "deep": (lambda name: surveyed(name, name), IMAGERS),
    "galaxy": (lambda name: surveyed(name, name), (*IMAGERS, "muffin")),
    "standard": (lambda name: simulated(name, name), IMAGERS),
    "wide": (lambda name: simulated(name, name), ("hypersara", "dirty")),
}


def cost_of(command: str, folder: Path, options: list[str]) -> Cost:
    if command != "predict":
        return image(folder, command, *options, "--nthreads", 1, command=command)
    # The case's own Measurement Sets stay as they are.
    copies = []
    for path in (Path(each) for each in options if each.endswith(".ms")):
        copy = shutil.copytree(path, path.with_suffix(".copy"), dirs_exist_ok=True)
        copies += ["--ms", copy]
    cost = measure(*PROGRAM, "predict", *copies, "--model", folder / "hypersara", "--nthreads", 1)
    for copy in copies[1::2]:
        shutil.rmtree(copy)
    return cost


def plan_of(options: list[str]) -> dict[str, Any]:
    given = dict(zip(options[::2], options[1::2], strict=True))
    settings = InfoSettings(
        ms=tuple(Path(each) for each in options if each.endswith(".ms")),
        nx=int(given["--nx"]),
        cell_size=float(given["--cell-size"]),
        nband=int(given["--nband"]),
        nthreads=1,
    )
    return dict(info(settings).summary["plan"])


def compare(name: str) -> None:
    make, commands = CASES[name]
    folder, options = make(name)
    plan = plan_of(options)
    for command in commands:
        cost = cost_of(command, folder, options)
        estimate = plan["commands"][command]
        memory = estimate["memory"] / 2**20 / cost.memory
        cells = (
            f"{cost.memory:.0f}",
            f"{memory:.2f}",
            f"{cost.cpu:.1f}",
            f"{estimate['cpu'] / cost.cpu:.2f}",
        )
        print_row([name, command, *cells])


if __name__ == "__main__":
    compile_kernels()
    heading = ["Case", "Command", "Peak MB", "Estimate / that", "CPU s", "Estimate / that"]
    print_row(heading, is_heading=True)
    for case in sys.argv[1:] or CASES:
        compare(case)
