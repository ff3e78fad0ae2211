"""The environment that `make test-toolchain` fills with the toolchain and our wheel."""

import os
import subprocess
from pathlib import Path

import pytest

TOOLCHAIN = Path(os.environ.get("PFB_FACETED_TOOLCHAIN", "/nonexistent"))
# Two programs that compile at once may mix up the files of a cache that they share.
_CACHE = TOOLCHAIN / "numba" / os.environ.get("PYTEST_XDIST_WORKER", "")
# Under these, QuartiCal compiles for one minute instead of six.
UNOPTIMISED = {"NUMBA_OPT": "0", "NUMBA_CACHE_DIR": str(_CACHE)}
needs_toolchain = pytest.mark.skipif(not TOOLCHAIN.exists(), reason="run `make test-toolchain`")


def call(folder, *words, code=0, **variables):
    """Run one of its programs, and return all that it printed."""
    environment = os.environ | {
        "PATH": os.pathsep.join([str(folder), str(TOOLCHAIN / "bin"), os.environ["PATH"]]),
        "OPENBLAS_NUM_THREADS": "1",
        "COLUMNS": "200",
    }
    done = subprocess.run(
        list(map(str, words)),
        cwd=folder,
        env=environment | variables,
        text=True,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        timeout=1500,
    )
    assert done.returncode == code, done.stdout[-4000:]
    return done.stdout
