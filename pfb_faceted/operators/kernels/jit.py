"""Compiling kernels with numba, once per machine and version of the source."""

import hashlib
import logging
import os
import tempfile
from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core import event

log = logging.getLogger(__name__)

Kernel = Callable[..., Any]

# Sums may be reordered and fused, but NaN and infinity keep their meaning.
_FASTMATH = {"contract", "reassoc", "nsz", "arcp"}
_HELPER: dict[str, Any] = {
    "forceinline": True,
    "error_model": "numpy",
    "no_cpython_wrapper": True,
    "no_cfunc_wrapper": True,
}


class _Notice(event.Listener):
    """Says once that the wait is for the compiler. A kernel from the cache raises no event."""

    _is_given = False

    def on_start(self, event: event.Event) -> None:
        if not self._is_given:
            self._is_given = True
            log.info("Compiling the kernels, once for this machine; it takes up to a minute.")

    def on_end(self, event: event.Event) -> None:
        pass


_NOTICE = _Notice()


def kernel(signature: str) -> Callable[[Kernel], Kernel]:
    """Compile a function for one signature, without the GIL, and keep it on disk."""

    def compile_now(function: Kernel) -> Kernel:
        folder = cache_folder()
        config: Any = numba.config
        previous = config.CACHE_DIR
        config.CACHE_DIR = str(folder)
        options: dict[str, Any] = {"fastmath": _FASTMATH, "error_model": "numpy"}
        try:
            with event.install_listener("numba:compile", _NOTICE):
                return numba.njit(signature, nogil=True, cache=bool(folder), **options)(function)
        finally:
            config.CACHE_DIR = previous

    return compile_now


def inlined(function: Kernel) -> Kernel:
    """Compile a helper into the kernels that call it."""
    return numba.njit(fastmath=_FASTMATH, **_HELPER)(function)


def inlined_in_order(function: Kernel) -> Kernel:
    """As `inlined`, with the arithmetic as it is written, so that every caller rounds alike."""
    return numba.njit(fastmath=False, **_HELPER)(function)


@cache
def cache_folder() -> Path | None:
    """Return a writable folder outside the installation, or None where there is none.

    Its name is a digest of all the kernels' source, because numba alone would miss a change to
    a helper in another file.
    """
    digest = hashlib.sha256()
    for path in sorted(Path(__file__).parents[2].rglob("*.py")):
        source = path.read_bytes()
        if b"operators.kernels" in source or b"numba" in source:
            digest.update(source)
    for root in _cache_roots():
        folder = root / digest.hexdigest()[:16]
        try:
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
        except OSError:
            continue
        return folder
    return None


def _cache_roots() -> Iterator[Path]:
    chosen = os.environ.get("NUMBA_CACHE_DIR")
    if chosen:
        yield Path(chosen, "pfb-faceted")
    user = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))
    if user.is_absolute():
        yield user / "pfb-faceted"
    try:
        private = Path(tempfile.gettempdir(), f"pfb-faceted-{os.getuid()}")
        private.mkdir(mode=0o700, exist_ok=True)
        status = private.lstat()
    except OSError:
        return
    # The cache is executable code, so a folder that others can write to will not do.
    if status.st_uid == os.getuid() and not status.st_mode & 0o077:
        yield private
