"""Logs go to standard error. They hold no patient's name and no secret."""

import logging

# These print data sets, queries or addresses with credentials at their own levels.
_QUIET = {
    "pynetdicom": logging.CRITICAL,
    "pydicom": logging.CRITICAL,
    "apscheduler": logging.WARNING,
    "watchfiles": logging.WARNING,
}


def start_logging() -> None:
    logging.basicConfig(level=logging.INFO, format="%(asctime)s %(levelname)s %(message)s")
    for name, level in _QUIET.items():
        logging.getLogger(name).setLevel(level)
