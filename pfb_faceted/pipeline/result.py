"""What every worker takes beside its settings, and what it returns."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

# Called with the share of the run that is done, and a few words on where it stands.
Progress = Callable[[float, str], None]


def no_progress(_done: float, _status: str) -> None:
    """Ignore progress."""


@dataclass(frozen=True)
class Result:
    """The files that a command wrote, and its facts as plain JSON values."""

    files: tuple[Path, ...]
    summary: dict[str, Any]
