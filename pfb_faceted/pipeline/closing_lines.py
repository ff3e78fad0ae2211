"""The end of an imaging run's log."""

import logging
import shlex
from pathlib import Path

from pfb_faceted.core.stokes import label_of
from pfb_faceted.pipeline.result import Result
from pfb_faceted.pipeline.run_summary import SUMMARY
from pfb_faceted.report.result import result_rows

log = logging.getLogger(__name__)


def tell_result(result: Result) -> None:
    """Log what a run has found, and the files to open."""
    summary = result.summary
    prefix = summary["settings"]["output_filename"]
    pol = summary["settings"].get("pol", "I")
    start = prefix + "-MFS" * (summary["plan"]["nband"] > 1)
    start = f"{prefix}-cube" if summary["command"] == "muffin" else start
    kinds = ("image-pb", "image", "residual", "dirty")
    # Those of several runs, which pfb-wsclean has put under one prefix.
    products = summary.get("products", pol)
    names = [f"{start}{label_of(products[0], products)}-{kind}.fits" for kind in kinds]
    written = [name for name in (*names, f"{start}-psf.fits") if Path(name) in result.files]
    rows = [*result_rows(summary), ["Open", ", ".join(written[:2])]]
    if Path(prefix + SUMMARY) in result.files:
        rows.append(["Report", shlex.join(["pfb-faceted", "report", "--run", prefix])])
    log.info("Result, after %.0f s:", summary["timings"]["wall"])
    width = max(len(label) for label, _ in rows)
    for label, text in rows:
        log.info("  %s  %s", label.ljust(width), text)
