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
_SOURCES = {"source-list": ("-sources.txt", "File"), "source-table": ("-sources.fits", "File")}
_IMAGES = _cubes("model", "image", "residual", "dirty", "psf") | _SUMMARY
# The file-name ending and Stimela dtype of each output that a subcommand always writes.
_OUTPUTS = {
    "hypersara": _IMAGES | _SOURCES,
    "sara": _IMAGES | _SOURCES,
    "calibrate": _IMAGES | _SOURCES | {"gains": (".dde", "Directory")},
    "muffin": _IMAGES,
    "moments": _maps("moments", "flux", "flux-error", "velocity", "width")
    | {"mask-cube": ("-moments-mask.fits", "File")},
    "polarisation": _maps("polarisation", "intensity", "fraction", "angle", "rm", "rm-error")
    | {f"{stokes.lower()}-cube": (f"-polarisation-{stokes}.fits", "File") for stokes in "QU"}
    | {"frequencies": ("-polarisation-frequencies.txt", "File")},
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


_POLARISED = ("hypersara", "sara", "dirty", "restore")


def cab_files() -> Iterator[tuple[str, str]]:
    """Yield the name and text of a file for each subcommand, and of one that includes them all."""
    for subcommand in SUBCOMMANDS:
        yield f"{subcommand.name}.yml", _text({"cabs": _variants(subcommand)})
    yield "all.yml", _text({"_include": [f"{each.name}.yml" for each in SUBCOMMANDS]})


def _text(content: dict[str, Any]) -> str:
    return _NOTICE + yaml.safe_dump(content, sort_keys=False, width=100)


def _variants(subcommand: Subcommand) -> dict[str, Any]:
    """Return a subcommand's cab by name, with its MPI and Slurm variants if it is parallel."""
    name = f"pfb-faceted-{subcommand.name}"
    command = f"pfb-faceted {subcommand.name}"
    inputs = {
        flag_of(each.name).removeprefix("--"): _input(subcommand, each)
        for each in subcommand.options
    }
    inputs["config"] = {"info": "Options from a file; those given here win.", "dtype": "File"}
    outputs: dict[str, dict[str, Any]] = {
        key: {
            "dtype": dtype,
            "implicit": "{current.output-filename}" + ending,
            "policies": {"skip": True},
        }
        for key, (ending, dtype) in _OUTPUTS[subcommand.name].items()
    }
    if subcommand.name != "compare" and "intervals-out" in inputs:
        # Intervals have prefixes of their own.
        outputs = {key: output | {"must_exist": False} for key, output in outputs.items()}
    if subcommand.name in _POLARISED:
        _add_parameters(outputs)
    cabs: dict[str, Any] = {
        name: {"info": subcommand.help, "command": command, "inputs": inputs, "outputs": outputs}
    }
    if subcommand.is_parallel:
        # This needs a default: Stimela reports a required input with `skip` as missing.
        ranks = {"info": "MPI ranks.", "dtype": "int", "default": 2, "policies": {"skip": True}}
        base = {"_use": f"cabs.{name}"}
        cabs[f"{name}-mpi"] = base | {
            "command": f"mpiexec -n {{current.nranks}} {command}",
            "inputs": {"nranks": ranks},
        }
        # Stimela puts srun in front, which then starts the ranks.
        cabs[f"{name}-slurm"] = base | {"backend": {"slurm": {"enable": True}}}
    return cabs


def _add_parameters(outputs: dict[str, dict[str, Any]]) -> None:
    """Add each cube's twin for each Stokes parameter. Which of them exist depends on --pol."""
    for key in [key for key in outputs if key.endswith("-cube") and key != "psf-cube"]:
        outputs[key]["must_exist"] = False
        for stokes in "IQUV":
            path = outputs[key]["implicit"].replace("-cube-", f"-cube-{stokes}-")
            twin = {"implicit": path, "policies": {"skip": True}}
            outputs[f"{stokes.lower()}-{key}"] = outputs[key] | twin


def _input(subcommand: Subcommand, setting: Field[Any]) -> dict[str, Any]:
    """Return an option's Stimela schema.

    Defaults are left to the program. The prefix is required, as the outputs are named from it.
    """
    kind = setting.metadata["kind"]
    schema: dict[str, Any] = {"info": help_of(setting), "dtype": kind.dtype}
    if setting.default is MISSING or setting.name == "output_filename":
        schema["required"] = True
    if kind.dtype.startswith("List"):
        repeat = "repeat" if kind.repeatable else "list"
        schema["policies"] = {"repeat": "," if kind is EDGES else repeat}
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
