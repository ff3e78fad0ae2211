"""The cabs beside the command line. tests/toolchain runs them."""

import yaml
from conftest import ROOT

from pfb_faceted.cli.cabs import cab_files
from pfb_faceted.cli.commands import cli


def test_the_cabs_are_up_to_date():
    found = {path.name: path.read_text() for path in (ROOT / "cabs").iterdir()}
    assert found == dict(cab_files()), "run `make docs`"


def test_each_cab_has_the_options_of_its_subcommand():
    for name, command in cli.commands.items():
        cab = yaml.safe_load((ROOT / f"cabs/{name}.yml").read_text())["cabs"][f"pfb-faceted-{name}"]
        assert {f"--{key}" for key in cab["inputs"]} == {each.opts[0] for each in command.params}
        for each in command.params:
            policy = cab["inputs"][each.opts[0][2:]].get("policies", {}).get("repeat")
            assert (policy == "list", policy == "repeat") == (each.nargs > 1, each.multiple)
