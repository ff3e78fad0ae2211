"""The positions in a source list."""

import math
import re

from pfb_faceted.core.units import degrees_of
from pfb_faceted.io.files.text import LineError
from pfb_faceted.io.images.list_format import PARTS, Cells, number_in, wrong

_NUMBER = r"[+-]?(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?"
_WANTED = {
    "Ra": "up to 24 hours, as in 19:39:25.03 or 294.854deg",
    "Dec": "up to 90 degrees, as in -63.42.45.6 or -63.713deg",
}


def position_of(cells: Cells) -> tuple[float, float]:
    """Return a line's RA and Dec in radians."""
    if (frame := cells.get("RefType") or "J2000").upper() != "J2000":
        raise wrong("RefType", frame, "positions in the frame of the field, and leave it out")
    texts = [cells.get(column, "").lower() for column in _WANTED]
    if all(re.fullmatch(_NUMBER, text) for text in texts):
        ra, dec = map(float, texts)
        if abs(ra) <= math.tau and abs(dec) <= math.pi / 2:
            raise LineError(
                "Ra and Dec have no unit, and are radians to DP3 but degrees to LSMTool; add rad"
                " or deg to each"
            )
        texts = [f"{text}deg" for text in texts]
    angles = []
    for (column, wanted), text, most in zip(_WANTED.items(), texts, (360, 90), strict=True):
        degrees = _degrees(column, text) if column in cells else _from_parts(column, cells)
        if degrees is None or abs(degrees) > most:
            raise wrong(column, cells.get(column, str(degrees or "")), wanted)
        angles.append(math.radians(degrees))
    return angles[0] % math.tau, angles[1]


def _degrees(column: str, text: str) -> float | None:
    """Return None if the text is no angle, or lacks a unit, or has a fraction of a minute."""
    if re.fullmatch(rf"{_NUMBER}|[^:]*:\d*\.\d*", text):
        return None
    try:
        return degrees_of(text, has_hours=column == "Ra")
    except ValueError:
        return None


def _from_parts(column: str, cells: Cells) -> float | None:
    """Return the degrees of the columns such as Rah, Ram and Ras, or None if all are empty."""
    texts = [cells.get(column + part, "") for part in PARTS]
    if not any(texts):
        return None
    hours, degrees, minutes, seconds = (
        number_in(column + part, text or "0", "a number")
        for part, text in zip(PARTS, texts, strict=True)
    )
    # The sign comes from the text, since the number -00 has none.
    sign = -1 if (texts[0] or texts[1]).startswith("-") else 1
    value = sign * (abs(hours + degrees) + minutes / 60 + seconds / 3600)
    return (15 if f"{column}h" in cells else 1) * value
