"""Resuming under a mask."""

import json

from observations import GRID
from oracles import cube_of


def test_only_an_earlier_releases_checkpoint_may_have_other_pixels(command, clean_set, tmp_path):
    mask = tmp_path / "a.reg"
    given = "hypersara", "--ms", clean_set, *GRID, "--nband", 1, "--max-cycles", 3, "--resume"
    given += "--mask", mask, "--output-filename", tmp_path / "run"
    mask.write_text("box(24,24,48,48)")
    command(*given, "--time-limit", "0.001s", code=75)
    mask.write_text("box(13,24,24,48)")
    assert "--mask" in command(*given, code=2).err
    path = tmp_path / "run.checkpoint/0000.json"
    manifest = json.loads(path.read_text())
    manifest["settings"]["mask"] = "with the checksum 0123abcd"
    path.write_text(json.dumps(manifest))
    resumed = command(*given)
    assert resumed.summary["resumed"]
    assert "other pixels" in resumed.err
    model = cube_of(resumed.prefix, "model")
    assert model.any()
    assert not model[..., 25:].any()
