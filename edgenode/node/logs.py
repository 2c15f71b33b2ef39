"""Logs go to standard error. They hold no patient's name and no secret."""

import json
import logging
import traceback
from datetime import UTC, datetime

from edgenode.model.errors import loggable
from edgenode.settings.log import LogSettings
from edgenode.sync.fleet.diagnostics import RECENT_WARNINGS

# These print data sets, values or request lines at their own levels.
_QUIET = {
    "pynetdicom": logging.CRITICAL,
    "pydicom": logging.CRITICAL,
    "py.warnings": logging.CRITICAL,
    "apscheduler": logging.WARNING,
    "watchfiles": logging.WARNING,
}


class _Text(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        # A sender's AE title may hold a line break, which must not pass for a line of ours.
        message = "".join(char if char.isprintable() else " " for char in record.getMessage())
        return f"{self.formatTime(record)} {record.levelname} {message}\n{_trace(record)}".rstrip()


class _Json(logging.Formatter):
    def __init__(self, node: str) -> None:
        super().__init__()
        self._node = node

    def format(self, record: logging.LogRecord) -> str:
        entry = {
            "time": datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds"),
            "level": record.levelname.lower(),
            "node": self._node,
            "source": record.name,
            "message": record.getMessage(),
        }
        return json.dumps(entry | ({"trace": trace} if (trace := _trace(record)) else {}))


class _Recent(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        if record.name.startswith("edgenode"):
            RECENT_WARNINGS.append(_Text().format(record))


def start_logging() -> None:
    logging.basicConfig(level=logging.INFO)
    logging.root.handlers[0].setFormatter(_Text())
    logging.root.addHandler(_Recent(logging.WARNING))
    logging.captureWarnings(True)
    for name, level in _QUIET.items():
        logging.getLogger(name).setLevel(level)


def apply(settings: LogSettings, node: str) -> None:
    # Only our own debug lines are known to hold no names, so other libraries stay at "info".
    level = logging.getLevelNamesMapping()[settings.level.upper()]
    logging.root.setLevel(max(level, logging.INFO))
    logging.getLogger("edgenode").setLevel(level)
    if settings.format == "json":
        logging.root.handlers[0].setFormatter(_Json(node))


def _trace(record: logging.LogRecord) -> str:
    """An error's traceback and type.

    Its text is left out unless known to be safe, since it may quote a header.
    """
    if not record.exc_info or not (error := record.exc_info[1]):
        return ""
    return f"Traceback:\n{''.join(traceback.format_tb(error.__traceback__))}{loggable(error)}"
