"""Finding the planes that a prefix, a FITS file or a pfb-imaging model names."""

import glob
import logging
import re
from pathlib import Path

from pfb_faceted.core.errors import InputError
from pfb_faceted.io.images.fits_reader import Plane, planes_of

log = logging.getLogger(__name__)


def find_planes(name: str, kind: str) -> list[Plane]:
    """Return the planes of a file, or of the run with that prefix, in ascending frequency."""
    if kind == "model" and Path(name, "coefficients").is_dir():
        from pfb_faceted.io.images.mds import read_mds

        return read_mds(name)
    if Path(name).is_file():
        paths = [name]
    else:
        endings = f"-cube-{kind}", f"-[0-9][0-9][0-9][0-9]-{kind}", f"-{kind}"
        found = (sorted(glob.glob(f"{glob.escape(name)}{ending}.fits")) for ending in endings)
        paths = next(filter(None, found), [])
    if not paths:
        raise InputError(f"Neither {name} nor {name}-…{kind}.fits exists; check the path.")
    planes = [plane for path in paths for plane in planes_of(path)]
    return sorted(planes, key=lambda plane: plane.frequency or 0)


def find_beside(name: str, kind: str, planes: list[Plane]) -> list[Plane]:
    """Return a run's planes of another kind, if it has one for each of `planes`."""
    try:
        found = [] if Path(name).is_file() else find_planes(name, kind)
    except InputError:
        return []
    return found if [p.shape for p in found] == [p.shape for p in planes] else []


def find_model(name: str, flag: str) -> list[Plane]:
    """Return a model's planes, refusing Jy/beam. `flag` is the option to name in an error."""
    planes = find_planes(name, "model")
    if "beam" in planes[0].brightness_unit.lower():
        raise InputError(f"{planes[0].path} is in Jy/beam; give {flag} a model in Jy/pixel.")
    return in_jansky(planes, "pixel")


def in_jansky(planes: list[Plane], area: str) -> list[Plane]:
    """Return planes in Jy per "pixel" or "beam", and warn of a unit that cannot become that."""
    planes = [plane.per(area) for plane in planes]
    unit = planes[0].brightness_unit
    if unit and not re.fullmatch(rf"(jy|jansky)(\W+(per )?{area[:3]}\w*(\W+1)?)?", unit.lower()):
        log.warning("%s is in %s, but its values are taken as Jy/%s.", planes[0].path, unit, area)
    return planes


def find_mean(name: str, kind: str) -> Plane:
    """Return a run's MFS image, or that of its only band."""
    return find_planes(f"{name}-MFS" if len(find_planes(name, kind)) > 1 else name, kind)[0]
