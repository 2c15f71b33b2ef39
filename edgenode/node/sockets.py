"""Says why a socket could not be opened."""

import os


def socket_trouble(error: OSError) -> str:
    """The cause alone. A failed look-up of a name has a negative number, and a timeout has none."""
    if error.errno and error.errno > 0:
        return os.strerror(error.errno)
    return error.strerror or str(error)
