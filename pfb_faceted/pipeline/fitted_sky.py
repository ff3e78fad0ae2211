"""A model's images, with what its run has written beside them."""

from typing import NamedTuple

import numpy as np

from pfb_faceted.core.band_terms import BandTerms
from pfb_faceted.core.source_list import SourceList
from pfb_faceted.core.stokes import STOKES
from pfb_faceted.io.images.band_terms_table import StoredTerms, read_band_terms
from pfb_faceted.io.images.catalogue_writer import SOURCE_TABLE
from pfb_faceted.io.images.run_files import file_beside
from pfb_faceted.io.images.sky_model import SkyModel
from pfb_faceted.io.images.source_list import (
    SOURCE_LIST,
    checksum_of,
    names_outside_sources,
    read_source_list,
)
from pfb_faceted.pipeline.image_names import slope_suffix


class ModelFiles(NamedTuple):
    """What the files hold of one Stokes parameter.

    Attributes:
        outside: sources outside the image, with smooth spectra.
        band_terms: components with a spectrum of their own in each of the model's bands.
    """

    model: SkyModel | SourceList
    outside: SourceList | None = None
    band_terms: BandTerms | None = None


class RunSky:
    """Makes a run's images the sky that it fitted, unless they have been changed since.

    Args:
        is_own: whether the run itself is predicting.
        interpolate: whether I is to follow a smooth spectrum through the bands.

    Attributes:
        outside: the sources outside the image in the run's list, if it has any.
    """

    def __init__(self, prefix: str, *, is_own: bool, interpolate: bool) -> None:
        self._prefix = prefix
        self._is_own = is_own
        self._interpolate = interpolate
        table = file_beside(prefix, SOURCE_TABLE)
        self._stored = read_band_terms(table) if table else StoredTerms()
        self.outside = outside_sources(file_beside(prefix, SOURCE_LIST))

    def of(self, model: SkyModel, stokes: str) -> ModelFiles:
        """Complete one parameter's model in place, and return it with the rest."""
        stored = self._stored
        is_intact = stored.checksums.get(stokes) == model.pixel_checksum
        # A single band has no others to follow, and no parabola follows Faraday rotation.
        can_be_smooth = len(model) > 1 and not (stokes != "I" and stored.components)
        has_slopes = not can_be_smooth if self._interpolate else is_intact
        has_slopes = has_slopes or self._is_own
        endings = [slope_suffix(stokes, pol) for pol in (STOKES, stokes)]
        paths = [file_beside(self._prefix, each) for each in endings] if has_slopes else []
        if path := next(filter(None, paths), None):
            model.add_slopes(path)
        if is_intact:
            own = [each for each in stored.pixels if each.stokes == stokes]
            model.add_pixels(own, has_slopes=has_slopes)
        outside = self.outside if stokes == "I" else None
        if not (terms := stored.components):
            return ModelFiles(model, outside)
        is_listed = stokes == "I" and (
            self._interpolate or stored.checksums.get("list") != list_checksum(outside)
        )
        # Format 1 has no checksums, and its terms in the image go with the slopes.
        has_inside = is_intact if stored.checksums else has_slopes
        is_kept = np.where(terms.sources.is_outside, not is_listed, has_inside)
        is_kept &= terms.stokes == STOKES.index(stokes)
        return ModelFiles(model, outside if is_listed else None, terms.take(is_kept))


def outside_sources(path: str | None) -> SourceList | None:
    """Return those in a run's list, if there is one and it has any."""
    if not (path and names_outside_sources(path)):
        return None
    sources = read_source_list(path)
    return sources.take(np.flatnonzero(sources.is_outside)) or None


def list_checksum(outside: SourceList | None) -> int:
    """Return what tells whether a run's `outside_sources` have been changed."""
    return checksum_of(outside) if outside else 0
