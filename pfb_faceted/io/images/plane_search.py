"""Finding the planes that a prefix, a FITS file or a pfb-imaging model names."""

import logging
import re
from fnmatch import fnmatchcase
from itertools import product
from pathlib import Path

from pfb_faceted.core.errors import InputError
from pfb_faceted.io.images.fits_reader import Plane, planes_of, stokes_in
from pfb_faceted.io.images.run_files import SUMMARY, run_files

log = logging.getLogger(__name__)


def find_planes(name: str, kind: str, stokes: str = "I") -> list[Plane]:
    """Return the planes of a file, or of the run with that prefix, in ascending frequency."""
    if kind == "model" and Path(name, "coefficients").is_dir():
        from pfb_faceted.io.images.mds import read_mds

        if stokes != "I":
            raise InputError(f"Only Stokes I is read from {name}; leave out --pol.")
        return read_mds(name)
    paths = [name] if Path(name).is_file() else _paths(name, kind, stokes)
    if not paths:
        label = "" if stokes == "I" else f"{stokes}-"
        remedy = "check the path" + ", and that its run had that --pol" * bool(label)
        if Path(name + SUMMARY).is_file():
            raise InputError(
                f"The latest run under {name} has no {name}-…{label}{kind}.fits; name a file, or a"
                " run that wrote one."
            )
        raise InputError(f"Neither {name} nor {name}-…{label}{kind}.fits exists; {remedy}.")
    # The PSF and the primary beam are the same file for all the parameters.
    own = stokes_in(paths[0])[:1] or "I" if kind in ("psf", "beam") and paths != [name] else stokes
    # A parallel hand such as XX is read as I, and XYi, the imaginary part of XY, as XY.
    own = "I" if own[0] == own[1:] else own.removesuffix("i")
    planes = [plane for path in paths for plane in planes_of(path, own)]
    return sorted(planes, key=lambda plane: plane.frequency or 0)


def _paths(prefix: str, kind: str, stokes: str) -> list[str]:
    """Return a run's cube, or else its bands' files. A parameter has a letter only among others."""
    labels = ["", "-I"] if stokes == "I" else [f"-{stokes}", ""]
    endings = run_files(prefix, kind)
    for label, band in product(labels, ("-cube", "-[0-9][0-9][0-9][0-9]", "")):
        paths = [prefix + end for end in endings if fnmatchcase(end, f"{band}{label}-{kind}.fits")]
        if paths and (label or stokes == "I" or stokes in stokes_in(paths[0])):
            return paths
    return []


def has_planes(name: str, kind: str, stokes: str) -> bool:
    """Tell whether a file or a run has a Stokes parameter."""
    return stokes in stokes_in(name) if Path(name).is_file() else bool(_paths(name, kind, stokes))


def find_beside(name: str, kind: str, planes: list[Plane], stokes: str = "I") -> list[Plane]:
    """Return a run's planes of another kind, if it has one for each of `planes`."""
    try:
        found = [] if Path(name).is_file() else find_planes(name, kind, stokes)
    except InputError:
        return []
    return found if [p.shape for p in found] == [p.shape for p in planes] else []


def find_model(name: str, flag: str, stokes: str = "I") -> list[Plane]:
    """Return a model's planes, refusing Jy/beam. `flag` is the option to name in an error."""
    planes = find_planes(name, "model", stokes)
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


def find_mean(name: str, kind: str, stokes: str = "I") -> Plane:
    """Return a run's MFS image, or that of its only band."""
    has_bands = len(find_planes(name, kind, stokes)) > 1
    return find_planes(f"{name}-MFS" if has_bands else name, kind, stokes)[0]
