import gc
import json
import os
import shutil
import tarfile
from dataclasses import dataclass
from pathlib import Path

import pytest
from observations import observe, write_set

from pfb_faceted.cli.main import run

# As the program does; at its default threshold the collector slows a small run.
gc.set_threshold(100_000)

ROOT = Path(__file__).resolve().parents[1]
SHARED = Path(os.environ.get("PFB_FACETED_SHARED", ROOT.parent / "shared"))
_CASES = SHARED / "data/ms/cases.json"
CASES = json.loads(_CASES.read_text()) if _CASES.exists() else {}
needs_shared = pytest.mark.skipif(not CASES, reason=f"the reference data are not in {SHARED}")
needs_wsclean = pytest.mark.skipif(not shutil.which("wsclean"), reason="wsclean is not installed")


@dataclass
class Outcome:
    code: int
    out: str
    err: str
    prefix: Path

    @property
    def summary(self):
        return json.loads(Path(f"{self.prefix}-summary.json").read_text())


@pytest.fixture
def command(tmp_path, capsys):
    """Run a command line, by default into a new prefix, and expect exit code `code`."""
    count = iter(range(1000))

    def call(name, *arguments, code=0):
        words = [name, *map(str, arguments)]
        if "--output-filename" in words:
            prefix = Path(words[words.index("--output-filename") + 1])
        else:
            prefix = tmp_path / f"out{next(count)}" / "run"
            words += ["--output-filename", str(prefix)] * (
                name not in ("info", "predict", "report")
            )
        outcome = Outcome(run(words), *capsys.readouterr(), prefix)
        assert outcome.code == code, outcome.err
        return outcome

    return call


@pytest.fixture
def refusal(command, tmp_path):
    """Run a command line that must fail with one line and write nothing; return that line."""

    def call(*arguments):
        before = set(tmp_path.rglob("*"))
        (line,) = command(*arguments, code=2).err.splitlines()
        assert set(tmp_path.rglob("*")) == before
        return line

    return call


@pytest.fixture(scope="session")
def clean_set(tmp_path_factory):
    return write_set(tmp_path_factory.mktemp("clean") / "clean.ms", observe())


@pytest.fixture
def public_set(tmp_path):
    """Unpack a public set; return its path and the options of its field and grid."""

    def unpack(name):
        with tarfile.open(SHARED / "data/ms" / f"{name}.ms.tar.gz") as archive:
            archive.extractall(tmp_path, filter="data")
        path, case = tmp_path / f"{name}.ms", CASES.get(name)
        grid = case and [
            "--fields",
            case["field"],
            "--nx",
            case["size"],
            "--cell-size",
            case["cell_arcsec"],
        ]
        return path, ["--ms", path, *(grid or [])]

    return unpack
