"""Which of the files under a prefix belong to its latest run.

A run of ours lists its files in its summary, and one of WSClean's has its command line in each
header. Whatever else lies under the prefix may be left from an earlier run.
"""

import glob
import json
import re
from contextlib import suppress
from pathlib import Path
from typing import Any

from astropy.io import fits

SUMMARY = "-summary.json"
_KINDS = "model|image|residual|dirty|psf"
_IMAGE = re.compile(
    rf"(-(?P<band>\d{{4}}|MFS|cube))?(-[A-Z]{{1,2}}i?)?-(?P<kind>{_KINDS})(-pb)?\.fits"
)


def stored_summary(prefix: str) -> dict[str, Any]:
    """Return the summary under a prefix, or nothing if there is no sound one."""
    try:
        return dict(json.loads(Path(prefix + SUMMARY).read_text()))
    except (OSError, ValueError, TypeError):
        return {}


def run_files(prefix: str, kind: str) -> list[str]:
    """Return the sorted endings of the files of the run that made a prefix's images of `kind`.

    Without any record of that run, they are all the endings under the prefix.
    """
    present = sorted(path[len(prefix) :] for path in glob.glob(glob.escape(prefix) + "-*"))
    summary = stored_summary(prefix)
    if (recorded := summary.get("files")) is None:
        # A summary without the list still has the number of bands.
        count = summary.get("plan", {}).get("nband")
        own = [each for each in present if not count or _fits_bands(each, count)]
        return _of_wsclean(prefix, present, kind) or own
    ended = _time_of(prefix + SUMMARY)
    later = [each for each in present if each not in recorded and _time_of(prefix + each) > ended]
    if not any(each.endswith(f"-{kind}.fits") for each in recorded):
        # Such images were added afterwards, as by `restore`.
        recorded = recorded + [each for each in later if each.endswith(f"-{kind}.fits")]
    return _of_wsclean(prefix, present, kind, ended) or sorted(set(recorded) & set(present))


def file_beside(prefix: str, ending: str) -> str | None:
    """Return the path of a file that goes with a prefix's model, if its run wrote one."""
    return prefix + ending if ending in run_files(prefix, "model") else None


def series_of(prefix: str) -> tuple[int, str] | None:
    """Return how many intervals an interval's run had, and a mark of that run, if it says."""
    present = run_files(prefix, "model")
    if SUMMARY in present and (interval := stored_summary(prefix).get("interval")):
        return interval["count"], interval["began"]
    models = (prefix + each for each in present if each.endswith("-model.fits"))
    command = _wsclean_command(next(models, ""))
    return (_count_in(command, "intervals"), command) if command else None


def _of_wsclean(prefix: str, present: list[str], kind: str, since: int = 0) -> list[str]:
    """Return the endings of WSClean's images, if it wrote the latest of a kind, after `since`."""
    images = [image for image in map(_IMAGE.fullmatch, present) if image]
    firsts = [e[0] for e in images if e["kind"] == kind and e["band"] in (None, "0000", "cube")]
    latest = max(firsts, key=lambda each: _time_of(prefix + each), default=None)
    if latest is None or _time_of(prefix + latest) <= since:
        return []
    if not (command := _wsclean_command(prefix + latest)):
        return []
    count = _count_in(command, "channels") if latest.startswith("-0000") else 1
    if latest.startswith("-0000") and count == 1:
        # These bands were imaged one at a time, and then numbered.
        count = len(present) + 1
    has_cube = latest.startswith("-cube")
    return [e[0] for e in images if _fits_bands(e[0], count) and (e["band"] == "cube") == has_cube]


def _fits_bands(ending: str, count: int) -> bool:
    """Tell whether a run with `count` bands could have written a file."""
    image = _IMAGE.fullmatch(ending)
    if not image or image["band"] == "cube":
        return True
    if image["band"] is None:
        return count == 1
    return count > 1 and (image["band"] == "MFS" or int(image["band"]) < count)


def _wsclean_command(path: str) -> str:
    """Return the command line in an image of WSClean's; empty for any other."""
    with suppress(OSError, ValueError):
        header = fits.getheader(path)
        if str(header.get("ORIGIN", "")).startswith("WSClean"):
            return "".join(card.ljust(72) for card in header.get("HISTORY", ["wsclean"]))
    return ""


def _count_in(command: str, things: str) -> int:
    counts = re.findall(rf"-{things}-?out +(\d+)", command)
    return int(counts[-1]) if counts else 1


def _time_of(path: str) -> int:
    return Path(path).lstat().st_mtime_ns
