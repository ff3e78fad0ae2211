"""The settings of each subcommand. The command line and the option reference come from these."""

from pfb_faceted.settings.common import (
    Budget,
    Checkpointing,
    Directional,
    Faceting,
    Reading,
    Roles,
    RunSettings,
    Selecting,
    Writing,
)
from pfb_faceted.settings.cubes import (
    MomentsSettings,
    MuffinSettings,
    PolarisationSettings,
    SpiSettings,
    UnmixSettings,
)
from pfb_faceted.settings.imaging import (
    CalibrateSettings,
    CompareSettings,
    Deconvolving,
    DirtySettings,
    HyperSaraSettings,
    SaraSettings,
)
from pfb_faceted.settings.tools import (
    DemoSettings,
    InfoSettings,
    PredictSettings,
    ReduceSettings,
    ReportSettings,
    RestoreSettings,
    SimulateSettings,
)

__all__ = [
    "Budget",
    "CalibrateSettings",
    "Checkpointing",
    "CompareSettings",
    "Deconvolving",
    "DemoSettings",
    "Directional",
    "DirtySettings",
    "Faceting",
    "HyperSaraSettings",
    "InfoSettings",
    "MomentsSettings",
    "MuffinSettings",
    "PolarisationSettings",
    "PredictSettings",
    "Reading",
    "ReduceSettings",
    "ReportSettings",
    "RestoreSettings",
    "Roles",
    "RunSettings",
    "SaraSettings",
    "Selecting",
    "SimulateSettings",
    "SpiSettings",
    "UnmixSettings",
    "Writing",
]
