"""Lays reports out as a PDF, with their key images."""

import io
import unicodedata
from collections.abc import Callable, Sequence
from functools import cache
from pathlib import Path
from typing import Any
from xml.sax.saxutils import escape

from reportlab import platypus
from reportlab.lib.pagesizes import A4
from reportlab.lib.styles import ParagraphStyle
from reportlab.lib.units import mm
from reportlab.pdfbase import pdfmetrics
from reportlab.pdfbase.ttfonts import TTFont

from edgenode.clinical.key_images import KeyImage
from edgenode.model.message import N_
from edgenode.web.console.language import translated
from edgenode.web.patient.sheets import Sheet

_FONT_FOLDER = Path("/usr/share/fonts")
_UNPRINTABLE = N_(
    "Letters that cannot be printed here are shown as ?. The page INDEX.HTM has the whole text."
)
_MARGIN, _PICTURE_SIDE = 20 * mm, 80 * mm


@cache
def _font(system_name: str, own_name: str) -> Any:
    """DejaVu, which has Greek and Cyrillic too, if the system has it. ReportLab's own font has only Latin."""
    font = TTFont(own_name, next(_FONT_FOLDER.rglob(system_name), own_name))
    pdfmetrics.registerFont(font)
    return font


class _Writer:
    """Makes paragraphs, and notes whether any letter had to be left out."""

    def __init__(self) -> None:
        self.fonts = _font("DejaVuSans.ttf", "Vera.ttf"), _font("DejaVuSans-Bold.ttf", "VeraBd.ttf")
        self.is_whole = True

    def __call__(self, text: str, size: float = 10.5, *, bold: bool = False, before: float = 1) -> Any:
        font, letters = self.fonts[bold], []
        for letter in unicodedata.normalize("NFC", text.replace("\r", "")):
            # Arabic and Hebrew would come out backwards.
            is_printable = ord(letter) in font.face.charToGlyph and unicodedata.bidirectional(letter) not in (
                "R",
                "AL",
            )
            letters.append(letter if is_printable or letter.isspace() else "?")
            self.is_whole &= letters[-1] == letter
        style = ParagraphStyle(
            "", fontName=font.fontName, fontSize=size, leading=1.35 * size, spaceBefore=before * mm
        )
        return platypus.Paragraph(escape("".join(letters)).replace("\n", "<br/>"), style)


def write_pdf(
    sheets: Sequence[Sheet],
    facts: Sequence[tuple[str, str]],
    letterhead: Sequence[str],
    language: str,
    draw: Callable[[KeyImage], bytes],
) -> bytes:
    write, story, result = _Writer(), [], io.BytesIO()
    for sheet in sheets:
        story += [
            write(line, 10.5 if number else 14, bold=not number) for number, line in enumerate(letterhead)
        ]
        story += [write(sheet.title, 16, bold=True, before=4), platypus.HRFlowable("100%", 1, color="black")]
        story += [write(f"{label}: {value}", 9.5, before=0) for label, value in facts]
        story += [write(text, bold=True, before=4) for text in sheet.warnings]
        story += [
            write(text, bold=is_heading, before=4 if is_heading else 1) for is_heading, text in sheet.lines
        ]
        cells = [
            [
                platypus.Image(io.BytesIO(draw(shown)), _PICTURE_SIDE, _PICTURE_SIDE, "proportional"),
                *(write(f"{number}. {text}", 8.5, before=0) for number, text in enumerate(texts, 1)),
            ]
            for shown, texts in sheet.key_images
        ]
        story += [write(sheet.signature, bold=True, before=6), platypus.Spacer(0, 4 * mm)]
        if rows := [[*cells[at : at + 2], ""][:2] for at in range(0, len(cells), 2)]:
            story.append(platypus.Table(rows, style=[("VALIGN", (0, 0), (-1, -1), "TOP")], splitInRow=1))
        story += [] if write.is_whole else [write(translated(language, _UNPRINTABLE), 8.5, before=4)]
        story.append(platypus.PageBreak())

    def footer(canvas: Any, document: Any) -> None:
        """Names the patient on each page, as pages come apart."""
        line = write(" · ".join([*(value for _, value in facts[:2]), str(document.page)]), 8)
        line.wrap(document.width, _MARGIN)
        line.drawOn(canvas, _MARGIN, _MARGIN / 2)

    margins = {f"{side}Margin": _MARGIN for side in ("left", "right", "top", "bottom")}
    document = platypus.SimpleDocTemplate(
        result, pagesize=A4, title=sheets[0].title, author="", lang=language, **margins
    )
    document.build(story, onFirstPage=footer, onLaterPages=footer)
    return result.getvalue()
