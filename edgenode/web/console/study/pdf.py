"""Draws a page of a PDF as a picture, which any phone shows and in which nothing can run.

PDFium reads the file in a process of its own, so that a hostile file cannot crash or stall the node.
"""

import io
import resource
import subprocess
import sys
import threading
from dataclasses import dataclass
from pathlib import Path

import msgspec

from edgenode.model.errors import BadDicom

MAX_PDF_BYTES = 64 << 20
_SECONDS = 30
_MEMORY_BYTES = 2 << 30
_LONG_SIDE = 1800
_MAX_TEXT_CHARS = 50_000
# `python -m` imports from its working folder, so that must be one that holds only our own code.
_IMPORT_ROOT = Path(__file__).parents[4]
_reader_slots = threading.Semaphore(2)


@dataclass(frozen=True)
class Page:
    count: int
    text: str
    picture: bytes
    """WebP, or empty if it was not asked for."""


def read_page(data: bytes, number: int, *, draw: bool) -> Page:
    """Reads a page's text, and with `draw` renders it. `number` counts from 1."""
    command = [sys.executable, "-m", __name__, str(number), *["draw"] * draw]
    try:
        with _reader_slots:
            done = subprocess.run(
                command, input=data, cwd=_IMPORT_ROOT, capture_output=True, timeout=_SECONDS, check=True
            )
    except subprocess.SubprocessError:
        raise BadDicom("This page of the PDF cannot be shown. Download the file instead.") from None
    return msgspec.msgpack.decode(done.stdout, type=Page)


def _main(number: int, draw: bool) -> None:
    import pypdfium2

    resource.setrlimit(resource.RLIMIT_DATA, (_MEMORY_BYTES, _MEMORY_BYTES))
    document = pypdfium2.PdfDocument(sys.stdin.buffer.read())
    page, picture = document[number - 1], io.BytesIO()
    if draw:
        page.render(scale=_LONG_SIDE / max(page.get_size())).to_pil().save(
            picture, "WEBP", quality=80, method=1
        )
    text = page.get_textpage().get_text_bounded()[:_MAX_TEXT_CHARS]
    sys.stdout.buffer.write(msgspec.msgpack.encode(Page(len(document), text, picture.getvalue())))


if __name__ == "__main__":
    _main(int(sys.argv[1]), "draw" in sys.argv)
