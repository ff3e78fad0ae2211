"""What the benchmarks share: the reference data, timing a command, and printing a table."""

import json
import os
import shutil
import subprocess
import sys
import tarfile
import tempfile
import time
import zlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parents[1]
SHARED = Path(os.environ.get("PFB_FACETED_SHARED", ROOT.parent / "shared"))
WORK = ROOT / "benchmarks" / "work"
MPIEXEC = Path(sys.executable).with_name("mpiexec")
PROGRAM = (sys.executable, "-m", "pfb_faceted")
# While tuning, set this to reuse the cases and WSClean's runs that the work folder holds.
KEEPS_WORK = bool(os.environ.get("PFB_FACETED_KEEP"))
# An installed package has its bytecode, so no run should spend time on making it.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)


@dataclass(frozen=True)
class Cost:
    """Of a whole process and its children: seconds, and the largest one's megabytes."""

    wall: float
    cpu: float
    memory: float


# A child's peak of memory starts from its parent's, so a small process stands between them.
_LAUNCHER = """
import os, sys
_, status, usage = os.wait4(os.posix_spawnp(sys.argv[2], sys.argv[2:], os.environ), 0)
open(sys.argv[1], "w").write(f"{usage.ru_utime + usage.ru_stime} {usage.ru_maxrss / 1024}")
sys.exit(status != 0)
"""


def measure(*command: object, env: Mapping[str, str] | None = None) -> Cost:
    """Run a command to its end, with its output in work/last.log."""
    WORK.mkdir(exist_ok=True)
    began = time.perf_counter()
    with (WORK / "last.log").open("w") as log, tempfile.NamedTemporaryFile("r") as usage:
        words = [sys.executable, "-S", "-c", _LAUNCHER, usage.name, *map(str, command)]
        environment = os.environ | dict(env or {})
        if subprocess.run(words, stdout=log, stderr=log, env=environment, check=False).returncode:
            sys.exit(f"{command} failed:\n{(WORK / 'last.log').read_text()[-2000:]}")
        cpu, memory = map(float, usage.read().split())
    return Cost(time.perf_counter() - began, cpu, memory)


def yardstick(*arguments: object) -> dict[str, Any]:
    """Run the independent simulator and scorer of skies on the grid, and return what it prints."""
    return dict(json.loads(reference("yardstick.py", *arguments)))


def reference(name: str, *arguments: object) -> str:
    """Run one of the reference data's scripts, and return what it prints."""
    if not (script := SHARED / name).exists():
        sys.exit(f"{script} is missing; set PFB_FACETED_SHARED to the reference data's folder.")
    command = [sys.executable, str(script), *map(str, arguments)]
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout


def kept(path: Path, make: Callable[[], dict[str, Any]]) -> dict[str, Any]:
    """Return what `make` returns, or with KEEPS_WORK what it last returned for this path."""
    if not (KEEPS_WORK and path.exists()):
        path.write_text(json.dumps(make(), default=str))
    return dict(json.loads(path.read_text()))


def simulated(name: str, case: str, **changes: object) -> tuple[Path, list[str]]:
    """Make a yardstick case; return its folder and the options that name its data and grid."""
    folder = WORK / name

    def make() -> dict[str, Any]:
        shutil.rmtree(folder, ignore_errors=True)
        facts = yardstick("simulate", case, folder, "--set", json.dumps(changes))
        sets = ["--ms", folder / "a.ms", "--ms", folder / "c.ms"]
        grid = ["--nx", facts["size"], "--cell-size", facts["cell_arcsec"]]
        return {"options": [*map(str, sets + grid), "--nband", str(facts["bands"])]}

    return folder, kept(_record(folder, case, changes), make)["options"]


def _record(folder: Path, case: str, changes: Mapping[str, object]) -> Path:
    """Return the file that says that a folder holds this very case."""
    return folder / f"made-{zlib.crc32(json.dumps([case, changes]).encode()):08x}.json"


def surveyed(name: str, case: str, **changes: object) -> tuple[Path, list[str]]:
    """Do `simulated` for a case of survey.py, whose sky lies off the grid."""
    folder = WORK / name

    def make() -> dict[str, Any]:
        shutil.rmtree(folder, ignore_errors=True)
        options = reference("survey.py", "simulate", case, folder, "--set", json.dumps(changes))
        return {"options": options.split()}

    return folder, kept(_record(folder, case, changes), make)["options"]


def wsclean_cost(script: str, folder: Path, *flags: str) -> Cost:
    """Run WSClean on a case, as survey.py or yardstick.py does."""
    facts = kept(
        folder / "wsclean.json", lambda: json.loads(reference(script, "wsclean", folder, *flags))
    )
    return Cost(facts["wall_s"], facts["cpu_s"], facts["peak_mb"])


def survey_scores(folder: Path, name: str) -> dict[str, float]:
    return dict(json.loads(reference("survey.py", "score", folder, folder / name)))


def image(folder: Path, name: str, *options: object, command: str = "hypersara") -> Cost:
    """Run an imaging command with the prefix `folder / name`."""
    return measure(*PROGRAM, command, *options, "--output-filename", folder / name, "--overwrite")


def summary_of(folder: Path, name: str) -> dict[str, Any]:
    return dict(json.loads((folder / f"{name}-summary.json").read_text()))


def real_cases() -> dict[str, dict[str, Any]]:
    return dict(json.loads((SHARED / "data/ms/cases.json").read_text()))


def unpack(name: str, folder: Path) -> Path:
    """Extract a fresh copy of a public Measurement Set."""
    with tarfile.open(SHARED / "data/ms" / f"{name}.ms.tar.gz") as archive:
        archive.extractall(folder, filter="data")
    return folder / f"{name}.ms"


def compile_kernels() -> None:
    """Fill numba's cache, so that the runs that follow are not first runs."""
    for module in ("polarisation.solver", "lines.solver", "noise.agreement"):
        measure(sys.executable, "-c", f"import pfb_faceted.solvers.{module}")
    measure(sys.executable, "-c", "import pfb_faceted.io.reading.band_reader")


def print_row(cells: Sequence[object], *, is_heading: bool = False) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)
    if is_heading:
        print("|---" * len(cells) + "|")
