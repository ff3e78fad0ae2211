"""Reading WSClean's command line."""

import difflib
import re
import shlex
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from pfb_faceted.core.errors import OptionError
from pfb_faceted.settings.wsclean_flags import FLAGS, SPELLINGS, Flag

_DEFAULTS = {
    "output_filename": "wsclean",
    "cell_size": 36.0,
    "weighting": "uniform",
    "fields": (0,),
    "nband": 1,
    "pol": ("I",),
    "niter": 0,
    "mgain": 1.0,
    "model_column": "MODEL_DATA",
    "updates_model": True,
    "saves_dirty": True,
    "fits_beam": True,
    "padding": 1.2,
    "super_weight": 1.0,
    "rank_level": 3.0,
    "rank_size": 16,
}


@dataclass(frozen=True)
class WscleanLine:
    """What a command line says.

    Attributes:
        values: by the names in the table of flags, with WSClean's defaults.
        unneeded: the flags that have no effect here.
    """

    words: tuple[str, ...]
    values: dict[str, Any]
    unneeded: tuple[str, ...]
    ms: tuple[str, ...]

    def __getitem__(self, name: str) -> Any:
        """Return a value, or None if it is not set."""
        return self.values.get(name)

    @property
    def command(self) -> list[str]:
        """The program's name, and its words."""
        return ["pfb-wsclean", *self.words]

    @property
    def text(self) -> str:
        """The command, as a shell takes it."""
        return shlex.join(self.command)


def flag_named(word: str) -> Flag | None:
    """Return the flag that a word gives, with one dash or two."""
    name = word.removeprefix("-").removeprefix("-")
    return SPELLINGS.get(name) if word.startswith("-") else None


def read_line(words: Sequence[str]) -> WscleanLine:
    """Read the words after the program's name, and refuse by name what we lack."""
    values = dict(_DEFAULTS)
    unneeded = []
    refused = []
    left = list(words)
    while left and left[0].startswith("-"):
        flag = _known(left.pop(0))
        given = left[: len(flag.values)]
        del left[: len(flag.values)]
        if len(given) < len(flag.values):
            raise OptionError(f"-{flag.name} lacks a value; write {flag.usage}.")
        if flag.treatment == "unneeded":
            unneeded.append(f"-{flag.name}")
        elif flag.treatment == "refused":
            refused.append(flag)
        else:
            values |= _read(flag, given)
        if flag.name == "weight" and given == ["briggs"]:
            values["robustness"] = left.pop(0) if left else ""
        if flag.name == "beam-size":
            size = values.pop("beam_size")
            values |= {"major": size, "minor": size, "angle": 0.0}
    if refused:
        names = ", ".join(dict.fromkeys(f"-{flag.name}" for flag in refused))
        raise OptionError(f"pfb-wsclean lacks {names}; {refused[0].ours}.")
    for word in filter(flag_named, left):
        raise OptionError(
            f"{word} comes after {left[0]}, which is taken for a Measurement Set; put all the flags"
            " first."
        )
    return WscleanLine(tuple(words), values, tuple(dict.fromkeys(unneeded)), tuple(left))


def _known(word: str) -> Flag:
    flag = flag_named(word)
    if not flag:
        (nearest,) = difflib.get_close_matches(word.lstrip("-"), FLAGS, n=1, cutoff=0)
        raise OptionError(f"WSClean 3.1 to 3.7 has no flag {word}; the nearest is -{nearest}.")
    return flag


def _read(flag: Flag, words: list[str]) -> dict[str, Any]:
    try:
        pairs = zip(flag.values.items(), words, strict=True)
        return {name: value.read(word) for (name, value), word in pairs} | dict(flag.sets)
    except (ValueError, TypeError, IndexError, OverflowError):
        remedy = f"write {flag.usage}" + ", as in IQUV or XX,YY" * flag.name.startswith(
            ("pol", "link")
        )
        raise OptionError(f"-{flag.name} cannot be {' '.join(words)!r}; {remedy}.") from None


def in_wscleans_words(message: str) -> str:
    """Return a message with WSClean's flags in place of those of ours that have one."""
    theirs = {"--ms": "the program", "--model": "-name", "--initial-model": "-continue"}
    for flag in FLAGS.values():
        if flag.treatment == "taken" and re.fullmatch(r"--[a-z-]+(, --[a-z-]+)?", flag.ours):
            for ours in flag.ours.split(", "):
                theirs.setdefault(ours, f"-{flag.name}")
    theirs |= {"--uv-range": "-minuv-l and -maxuv-l", "--model-column": "-model-column"}
    theirs |= {"--mask-border": "-clean-border", "--mask-horizon": "-horizon-mask"}
    if "pfb-faceted" in message:
        return message
    message = message.replace("--nx, --ny", "--nx").replace("--nx or --ny", "--nx")
    return re.sub(r"(?<![\w/-])--[a-z-]+", lambda found: theirs.get(found[0], found[0]), message)


def our_answer(flag: Flag) -> str:
    """Return what to tell one who has given pfb-faceted a flag of WSClean's."""
    start = f"-{flag.name} is WSClean's"
    if flag.treatment == "unneeded":
        return f"{start}, and is not needed here; leave it out."
    if flag.treatment == "refused":
        return f"{start}, and we lack it; {flag.ours}."
    return f"{start}; ours is {flag.ours}, or give pfb-wsclean the whole of WSClean's line."
