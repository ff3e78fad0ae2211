"""The settings of each subcommand. The command line and the option reference come from these."""

# ruff: noqa: F401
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
