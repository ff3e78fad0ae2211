"""Keeping a run's warnings for its summary."""

import logging
import threading

_MOST = 200


class WarningLog(logging.Handler):
    """Holds the package's warnings since each thread's last `begin`."""

    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self._messages: dict[int, list[str]] = {}

    def begin(self) -> None:
        """Start anew for the calling thread."""
        logging.getLogger("pfb_faceted").addHandler(self)
        self._messages[threading.get_ident()] = []

    def end(self) -> list[str]:
        """Return the calling thread's distinct warnings."""
        return list(dict.fromkeys(self._messages.pop(threading.get_ident(), [])))

    def emit(self, record: logging.LogRecord) -> None:
        messages = self._messages.get(record.thread or 0)
        if messages is not None and len(messages) < _MOST:
            messages.append(record.getMessage())
        # Python prints a warning that no handler takes, and this one must not prevent that.
        handlers = logging.getLogger("pfb_faceted").handlers + logging.getLogger().handlers
        if handlers == [self] and logging.lastResort:
            logging.lastResort.handle(record)


WARNINGS = WarningLog()
