"""Faceted HyperSARA imaging. The names here are the public API; see docs/python-api.md."""

from importlib import import_module
from typing import Any

__version__ = "0.1.0"

# Loaded on first use, so that `--help` and Stimela import nothing heavy.
_HOMES = {
    "hypersara": "commands.hypersara",
    "sara": "commands.hypersara",
    "calibrate": "commands.calibrate",
    "muffin": "commands.muffin",
    "moments": "commands.moments",
    "polarisation": "commands.polarisation",
    "spi": "commands.spi",
    "unmix": "commands.unmix",
    "dirty": "commands.dirty",
    "predict": "commands.predict",
    "compare": "commands.compare",
    "write_report": "commands.report",
    "reduce": "commands.reduce",
    "restore": "commands.restore",
    "info": "commands.info",
    "simulate": "commands.simulate",
    "demo": "commands.demo",
    "HyperSaraSettings": "settings",
    "SaraSettings": "settings",
    "CalibrateSettings": "settings",
    "MuffinSettings": "settings",
    "MomentsSettings": "settings",
    "PolarisationSettings": "settings",
    "SpiSettings": "settings",
    "UnmixSettings": "settings",
    "DirtySettings": "settings",
    "PredictSettings": "settings",
    "CompareSettings": "settings",
    "ReportSettings": "settings",
    "ReduceSettings": "settings",
    "RestoreSettings": "settings",
    "InfoSettings": "settings",
    "SimulateSettings": "settings",
    "DemoSettings": "settings",
    "Result": "pipeline.result",
    "PfbFacetedError": "core.errors",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
