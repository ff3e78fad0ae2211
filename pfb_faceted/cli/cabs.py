"""Writes the Stimela cabs in pfb_faceted/cabs."""

from collections.abc import Iterator
from dataclasses import MISSING, Field
from pathlib import Path
from typing import Any

import yaml

from pfb_faceted.cli.commands import SUBCOMMANDS, Subcommand, help_of
from pfb_faceted.settings.options import EDGES, flag_of

FOLDER = Path(__file__).parents[1] / "cabs"
_NOTICE = "# `make docs` generates this file from the settings' declarations.\n"


def _cubes(*kinds: str) -> dict[str, tuple[str, str]]:
    return {f"{kind}-cube": (f"-cube-{kind}.fits", "File") for kind in kinds}


def _maps(command: str, *names: str) -> dict[str, tuple[str, str]]:
    files = {f"{name}-map": (f"-{command}-{name}.fits", "File") for name in names}
    return files | {"summary": (f"-{command}-summary.json", "File")}


_SUMMARY = {"summary": ("-summary.json", "File")}
_IMAGES = _cubes("model", "image", "residual", "dirty", "psf") | _SUMMARY
# The ending and the type of the outputs that a subcommand always has, whatever its bands.
_OUTPUTS = {
    "hypersara": _IMAGES,
    "sara": _IMAGES,
    "calibrate": _IMAGES | {"gains": (".dde", "Directory")},
    "muffin": _IMAGES,
    "spi": _maps("spi", "intensity", "index", "index-error", "curvature", "curvature-error"),
    "unmix": _maps("unmix", "abundance", "residual"),
    "dirty": _cubes("dirty", "psf") | _SUMMARY,
    "predict": {},
    "reduce": {"store": (".reduced", "MS")},
    "restore": _cubes("image"),
    "compare": {"comparison": ("-comparison.json", "File")},
    "report": {"page": (".html", "File")},
    "info": {},
    "simulate": {"set": (".ms", "MS"), "truth-cube": ("-truth.fits", "File")},
    "demo": {"picture": (".png", "File")},
}


def cab_files() -> Iterator[tuple[str, str]]:
    """Yield the name and text of a file for each subcommand, and of one that includes them all."""
    for subcommand in SUBCOMMANDS:
        yield f"{subcommand.name}.yml", _text({"cabs": _variants(subcommand)})
    yield "all.yml", _text({"_include": [f"{each.name}.yml" for each in SUBCOMMANDS]})


def _text(content: dict[str, Any]) -> str:
    return _NOTICE + yaml.safe_dump(content, sort_keys=False, width=100)


def _variants(subcommand: Subcommand) -> dict[str, Any]:
    name, command = f"pfb-faceted-{subcommand.name}", f"pfb-faceted {subcommand.name}"
    inputs = {flag_of(each.name)[2:]: _input(subcommand, each) for each in subcommand.options}
    inputs["config"] = {"info": "Options from a file; those given here win.", "dtype": "File"}
    outputs = {
        key: {
            "dtype": dtype,
            "implicit": "{current.output-filename}" + ending,
            "policies": {"skip": True},
        }
        for key, (ending, dtype) in _OUTPUTS[subcommand.name].items()
    }
    cabs: dict[str, Any] = {
        name: {"info": subcommand.help, "command": command, "inputs": inputs, "outputs": outputs}
    }
    if subcommand.is_parallel:
        # Stimela takes a required input that it must not pass on for a missing one.
        ranks = {"info": "MPI ranks.", "dtype": "int", "default": 2, "policies": {"skip": True}}
        base = {"_use": f"cabs.{name}"}
        cabs[f"{name}-mpi"] = base | {
            "command": f"mpiexec -n {{current.nranks}} {command}",
            "inputs": {"nranks": ranks},
        }
        # Stimela puts srun in front, which then starts the ranks.
        cabs[f"{name}-slurm"] = base | {"backend": {"slurm": {"enable": True}}}
    return cabs


def _input(subcommand: Subcommand, setting: Field[Any]) -> dict[str, Any]:
    """Defaults are left to the program, but the outputs' names need their prefix."""
    kind = setting.metadata["kind"]
    schema: dict[str, Any] = {"info": help_of(setting), "dtype": kind.dtype}
    if setting.default is MISSING or setting.name == "output_filename":
        schema["required"] = True
    if kind.dtype.startswith("List"):
        schema["policies"] = {
            "repeat": "," if kind is EDGES else "repeat" if kind.repeatable else "list"
        }
    if kind.dtype == "str" and "|" in kind.metavar and kind.metavar.islower():
        schema["choices"] = kind.metavar.split("|")
    if setting.name == "ms" and any(each.name == "model_column" for each in subcommand.options):
        schema["writable"] = True
    if setting.metadata["expert"]:
        schema["category"] = "Obscure"
    return schema


if __name__ == "__main__":
    for file_name, text in cab_files():
        (FOLDER / file_name).write_text(text)
