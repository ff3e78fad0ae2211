"""The package away from its checkout."""

import os
import shutil
import subprocess
import sys
import tempfile

import pytest
from conftest import ROOT
from matplotlib.image import imread

from pfb_faceted.operators.kernels import jit


@pytest.mark.slow
def test_a_copy_runs_the_demo_without_compiling_or_writing_to_itself(tmp_path):
    site = tmp_path / "site"
    shutil.copytree(
        ROOT / "pfb_faceted", site / "pfb_faceted", ignore=shutil.ignore_patterns("__pycache__")
    )
    before = set(site.rglob("*"))
    environment = os.environ | {
        "PYTHONPATH": str(site),
        "PYTHONDONTWRITEBYTECODE": "1",
        "NUMBA_DEBUG_CACHE": "1",
    }
    environment["NUMBA_CACHE_DIR"] = str(tmp_path / "cache")

    def run(*arguments):
        line = [sys.executable, *arguments]
        return subprocess.run(
            line, cwd=tmp_path, env=environment, capture_output=True, text=True, check=True
        ).stdout

    kernels = "pfb_faceted.solvers.hypersara.major_cycles, pfb_faceted.solvers.noise.agreement"
    kernels += ", pfb_faceted.io.reading.band_reader"
    assert "data saved" in run("-c", f"import {kernels}")
    log = run("-m", "pfb_faceted", "demo")
    assert "data loaded" in log
    assert "data saved" not in log
    assert set(site.rglob("*")) == before
    assert float(log.split("against the truth is ")[1].split()[0]) > 22
    assert imread(tmp_path / "demo/demo.png").std() > 0.1


def test_the_cache_falls_back_to_a_private_folder(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    for name in ("NUMBA_CACHE_DIR", "XDG_CACHE_HOME"):
        monkeypatch.setenv(name, str(tmp_path / "file"))
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    private = jit.cache_folder.__wrapped__().parent
    assert private.parent == tmp_path
    private.chmod(0o777)
    assert jit.cache_folder.__wrapped__() is None
