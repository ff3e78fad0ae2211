"""Faceted HyperSARA imaging. The names here are the public API; see docs/python-api.md."""

from importlib import import_module
from typing import Any

__version__ = "0.1.0"

# Loaded on first use, so that `--help` and Stimela import nothing heavy.
_HOMES = {
    "hypersara": "workers.deconvolve",
    "sara": "workers.deconvolve",
    "calibrate": "workers.calibrate",
    "muffin": "workers.muffin",
    "spi": "workers.spi",
    "unmix": "workers.unmix",
    "dirty": "workers.dirty",
    "predict": "workers.predict",
    "compare": "workers.compare",
    "write_report": "workers.report",
    "reduce": "workers.reduce",
    "restore": "workers.restore",
    "info": "workers.info",
    "simulate": "workers.simulate",
    "demo": "workers.demo",
    "HyperSaraSettings": "workers.settings",
    "SaraSettings": "workers.settings",
    "CalibrateSettings": "workers.settings",
    "MuffinSettings": "workers.settings",
    "SpiSettings": "workers.settings",
    "UnmixSettings": "workers.settings",
    "DirtySettings": "workers.settings",
    "PredictSettings": "workers.settings",
    "CompareSettings": "workers.settings",
    "ReportSettings": "workers.settings",
    "ReduceSettings": "workers.settings",
    "RestoreSettings": "workers.settings",
    "InfoSettings": "workers.settings",
    "SimulateSettings": "workers.settings",
    "DemoSettings": "workers.settings",
    "Result": "workers.result",
    "PfbFacetedError": "errors",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
