"""Has the C library keep image-sized memory while the node is busy, and give it back afterwards.

Left alone, glibc returns each such buffer to the system at once, and touching the next one afresh costs
more than copying an image does. Other C libraries lack these calls, and are left as they are.
"""

import ctypes
from contextlib import suppress

# From malloc.h.
_TRIM_THRESHOLD, _MMAP_THRESHOLD, _ARENA_MAX = -1, -3, -8
# One arena, since only the first can be trimmed from its top, and threads allocate one at a time anyway.
_OPTIONS = {_ARENA_MAX: 1, _MMAP_THRESHOLD: 4 << 20, _TRIM_THRESHOLD: 32 << 20}


def keep_buffers() -> None:
    """Tells glibc to keep large freed buffers. Call it before any thread starts."""
    with suppress(AttributeError):
        for option, value in _OPTIONS.items():
            ctypes.CDLL(None).mallopt(option, value)


def give_back() -> None:
    """Returns freed memory to the system."""
    with suppress(AttributeError):
        ctypes.CDLL(None).malloc_trim(0)
