"""`demo`: simulate a radio galaxy, image it and draw the result."""

import logging
import tempfile
from pathlib import Path

import numpy as np
from astropy.io import fits
from scipy import ndimage

from pfb_faceted.commands.hypersara import deconvolve
from pfb_faceted.commands.simulate import SUFFIXES, simulate
from pfb_faceted.core.communicator import SerialCommunicator
from pfb_faceted.core.geometry import Float64Array
from pfb_faceted.io.files.staging import Outputs
from pfb_faceted.io.images.fits_sky import read_sky
from pfb_faceted.pipeline.image_names import ALL_KINDS, image_suffixes
from pfb_faceted.pipeline.result import Progress, Result, no_progress
from pfb_faceted.pipeline.run_summary import SUMMARY
from pfb_faceted.report.panels import draw_comparison
from pfb_faceted.settings import DemoSettings, HyperSaraSettings, SimulateSettings

log = logging.getLogger(__name__)

_SIZE = 256
_BANDS = 4


def demo(settings: DemoSettings, progress: Progress = no_progress) -> Result:
    """Write a simulated Measurement Set, the outputs of `hypersara` on it, and PREFIX.png."""
    prefix = settings.output_filename
    everything = Outputs(prefix, [*SUFFIXES, *image_suffixes(_BANDS, ALL_KINDS), SUMMARY, ".png"])
    everything.check(overwrite=settings.overwrite)
    simulation = _observe(settings)
    ms_path, truth_path = simulation.files
    imaging = HyperSaraSettings(
        ms=(str(ms_path),),
        output_filename=prefix,
        overwrite=True,
        nthreads=settings.nthreads,
        nx=_SIZE,
        cell_size=simulation.summary["cell_size"],
        nband=_BANDS,
        facets=(2, 2),
    )
    summary = deconvolve("hypersara", imaging, SerialCommunicator(), progress).summary
    truth = read_sky(str(truth_path), is_flux=False).planes
    dirty = read_sky(f"{prefix}-cube-dirty.fits", is_flux=False).planes
    model = read_sky(f"{prefix}-cube-model.fits", is_flux=False).planes
    residual = read_sky(f"{prefix}-cube-residual.fits", is_flux=False).planes
    ratios = np.linalg.norm(truth, axis=(1, 2)) / np.linalg.norm(truth - model, axis=(1, 2))
    snr_db = float(np.mean(20 * np.log10(ratios)))
    picture = Outputs(prefix, [".png"])
    with picture.writing():
        means = (cube.mean(axis=0) for cube in (truth, dirty, model, residual))
        draw_comparison(picture.staged(".png"), *means)
    log.info("The model's SNR against the truth is %.1f dB. Look at %s.", snr_db, *picture.files)
    return Result(everything.files, summary | {"model_db": snr_db})


def _observe(settings: DemoSettings) -> Result:
    with tempfile.TemporaryDirectory(prefix="pfb-faceted-") as folder:
        sky_path = str(Path(folder, "sky.fits"))
        index_path = str(Path(folder, "index.fits"))
        brightness, spectral_index = _radio_galaxy()
        fits.writeto(sky_path, brightness)
        fits.writeto(index_path, spectral_index)
        return simulate(
            SimulateSettings(
                sky=sky_path,
                spectral_index=index_path,
                nchan=_BANDS,
                output_filename=settings.output_filename,
                overwrite=True,
                nthreads=settings.nthreads,
            )
        )


def _radio_galaxy() -> tuple[Float64Array, Float64Array]:
    """Return the brightness and spectral index of a core, jets, hot spots and filamentary lobes."""
    y, x = (np.indices((_SIZE, _SIZE)) - _SIZE // 2) / _SIZE
    # Coordinates along and across the jets, which are tilted by 30 degrees and wiggle.
    along = 0.87 * x + 0.5 * y
    across = 0.87 * y - 0.5 * x
    across -= 0.015 * np.sin(14 * along)

    def blob(at: float, length: float, width: float, power: float = 1) -> Float64Array:
        return np.exp(-((((along - at) / length) ** 2 + (across / width) ** 2) ** power))

    field = ndimage.gaussian_filter(np.random.default_rng(3).standard_normal(y.shape), 5)
    filaments = 0.5 + np.exp(-((field / field.std() / 0.45) ** 2))
    lobes = (blob(0.24, 0.14, 0.1, 2) + blob(-0.25, 0.13, 0.12, 2)) * filaments
    jets = 0.7 * blob(0.15, 0.16, 0.006) + 0.25 * blob(-0.12, 0.14, 0.006)
    spots = 6 * blob(0.34, 0.014, 0.02) + 4 * blob(-0.35, 0.018, 0.014) + 10 * blob(0, 0.005, 0.005)
    image = lobes + jets + spots
    spectral_index = -0.2 - 0.9 * (lobes + 0.5 * jets) / (image + 1e-9)
    return 1e-3 * image, spectral_index
