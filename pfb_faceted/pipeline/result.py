"""What every command takes beside its settings, and what it returns."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

# Called with the fraction of the run that is done (0 to 1), and a short status.
Progress = Callable[[float, str], None]


def no_progress(_done: float, _status: str) -> None:
    """Ignore progress."""


@dataclass(frozen=True)
class Result:
    """The files that a command wrote, and its summary as plain JSON values."""

    files: tuple[Path, ...]
    summary: dict[str, Any]
