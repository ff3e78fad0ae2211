"""Our subcommands beside pfb-imaging's."""

from gains import GRID, simulated_set
from oracles import cube_of
from tools import call, needs_toolchain


@needs_toolchain
def test_both_sets_of_subcommands_are_offered(tmp_path):
    listing = call(tmp_path, "pfb-plus", "--help")
    assert all(f" {name} " in listing for name in ("degrid", "sara", "hypersara", "faceted-sara"))
    assert "--initial-model" in call(tmp_path, "pfb-plus", "faceted-sara", "--help")
    line = "pfb-plus", "dirty", "--ms", simulated_set(tmp_path), *GRID, "--output-filename", "run"
    call(tmp_path, *line, "--robustness", -1)
    assert cube_of(tmp_path / "run", "psf").max() > 0.999
    assert "pass --overwrite" in call(tmp_path, *line, code=2)
