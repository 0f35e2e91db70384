"""Keeping the warnings of trial shields out of the log."""

from __future__ import annotations

import contextlib
import logging
import threading
from collections.abc import Iterator

logger = logging.getLogger("pcbf_gym")


@contextlib.contextmanager
def without_filter_warnings() -> Iterator[None]:
    """Early shields are expected to lose their plans. The calibration reports what matters."""
    thread = threading.get_ident()

    def is_from_elsewhere(record: logging.LogRecord) -> bool:
        return record.thread != thread

    logger.addFilter(is_from_elsewhere)
    try:
        yield
    finally:
        logger.removeFilter(is_from_elsewhere)
