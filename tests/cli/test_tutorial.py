import json
import os
import re
import subprocess
import sys

import pytest
from conftest import ROOT, needs_wsclean
from oracles import cube_of


@needs_wsclean
@pytest.mark.slow
def test_the_tutorial_runs_as_printed(tmp_path):
    blocks = re.findall("```sh\n(.*?)```", (ROOT / "docs/tutorial.md").read_text(), re.DOTALL)
    path = os.pathsep.join([os.path.dirname(sys.executable), os.environ["PATH"]])
    line = ["bash", "-euc", "".join(blocks)]
    done = subprocess.run(
        line, cwd=tmp_path, env=os.environ | {"PATH": path}, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    first, left = (cube_of(tmp_path / "out" / name, "dirty") for name in ("first", "left"))
    assert left.std() < 0.05 * first.std()
    ours, theirs = json.loads((tmp_path / "out/obs-comparison.json").read_text())[
        "imagers"
    ].values()
    assert ours["model_db"] > theirs["model_db"] + 5
    assert "WSClean" in (tmp_path / "out/obs.html").read_text()
