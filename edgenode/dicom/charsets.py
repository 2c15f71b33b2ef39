"""Turns DICOM text into Unicode, also when the declared character set is misspelt, missing or wrong."""

import codecs
import re
import unicodedata
from functools import lru_cache
from itertools import pairwise

UTF8 = "ISO_IR 192"

# By ISO-IR number: the codec, and the escape sequence that selects it. The Windows code pages are
# supersets of the ISO sets that they replace here, and what devices really write.
_REGISTERED = {
    "13": ("cp932", b")I"),
    "58": ("gb18030", b"$)A"),
    "100": ("cp1252", b"-A"),
    "101": ("iso8859-2", b"-B"),
    "109": ("iso8859-3", b"-C"),
    "110": ("iso8859-4", b"-D"),
    "126": ("iso8859-7", b"-F"),
    "127": ("iso8859-6", b"-G"),
    "138": ("iso8859-8", b"-H"),
    "144": ("iso8859-5", b"-L"),
    "148": ("cp1254", b"-M"),
    "149": ("cp949", b"$)C"),
    "166": ("cp874", b"-T"),
    "192": ("utf-8", b"%G"),
    "203": ("iso8859-15", b"-b"),
}
_NUMBERS = {codec: number for number, (codec, _) in _REGISTERED.items() if number not in ("13", "58", "149")}
_NUMBERS |= {"iso8859-9": "148", "tis-620": "166", "iso8859-11": "166"}
_SEVEN_BIT = frozenset({"6", "14", "87", "159"})
_UPPER_HALVES = {escape: codec for codec, escape in _REGISTERED.values()}
_KANJI = (b"$B", b"$@", b"$(D")
_ESCAPE = re.compile(rb"\x1b([\x20-\x2f]+[\x30-\x7e])")
_HALVES = re.compile(rb"[\x21-\x7e]+|[^\x21-\x7e]+")
_TERM = re.compile(r"(?:ISO)?(?:2022)?(?:IR)?(\d{1,3})")
_OTHER_CODECS = re.compile(r"utf-8|iso8859-\d+|cp\d+|koi8-.|gb.*|big5|euc_..|shift_jis|tis-620|mac-.*")
_MULTI_BYTE = re.compile(r"utf-8|gb.*|big5|euc_..|shift_jis|cp9\d\d")
_GUESSES = ("utf-8", "cp1252", "cp1251", "iso8859-5", "koi8-r")
_ORDINARY_SIGNS = frozenset("°±²³µ×÷®©§¼½¾´‘’“”–—«»№ºª·¿¡€£\xa0")
_RARE_CYRILLIC = frozenset("ъэюёщфцшжыйхіїєґў")
_SAMPLE = 256


@lru_cache(maxsize=256)
def codec_for(term: str) -> str | None:
    """The codec of a defined term or common name, however spelt; "" for plain ASCII, None if unknown."""
    squeezed = re.sub(r"[^A-Z0-9]", "", term.upper())
    if not squeezed:
        return ""
    if number := _TERM.fullmatch(squeezed):
        if number[1] in _SEVEN_BIT:
            return ""
        return _REGISTERED[number[1]][0] if number[1] in _REGISTERED else None
    squeezed = re.sub(r"^WIN(DOWS)?", "CP", squeezed.removeprefix("ISO2022"))
    for name in (term.strip(), re.sub(r"^(ISO8859|KOI8)", r"\1-", squeezed)):
        try:
            codec = codecs.lookup(name).name
        except (LookupError, ValueError):
            continue
        if _OTHER_CODECS.fullmatch(codec):
            return "cp1252" if codec == "iso8859-1" else codec
    return None


def registered_number(term: str) -> str:
    """The ISO-IR number of a character set, however it is spelt, or "" if the standard has no term for it."""
    if number := _TERM.fullmatch(re.sub(r"[^A-Z0-9]", "", term.upper())):
        return number[1]
    return _NUMBERS.get(codec_for(term) or "", "")


def declared_codec(value: str) -> str | None:
    """The codec that text starts in, given a whole Specific Character Set value."""
    found = [codec_for(term) for term in value.split("\\")]
    return next((codec for codec in found if codec), None if None in found else "")


def decode(data: bytes, declared: str, default: str = "") -> tuple[str, str]:
    """The text, and the codec used if that is not the declared one. `default` is the device's codec."""
    if b"\x1b" in data:
        return _decode_escaped(data, declared or default or "cp1252"), ""
    if data.isascii():
        return data.decode("ascii"), ""
    trusted = declared or default
    readings: dict[str, str] = {}
    for codec in (declared, default, *_GUESSES):
        if codec and codec not in readings:
            try:
                readings[codec] = data.decode(codec)
            except UnicodeDecodeError:
                continue
            if codec == trusted and _MULTI_BYTE.fullmatch(codec):
                return readings[codec], ""
    # Text in another set is hardly ever valid UTF-8 by chance. Many devices declare Latin-1 whatever they
    # write, so a device's own setting counts nearly as much as the declaration.
    credit = {default: 1.2, trusted: 1.25, "utf-8": 1.5}
    best = min(readings, key=lambda codec: _oddness(readings[codec]) - credit.get(codec, 0))
    return readings[best], "" if best == trusted else best


def guess(data: bytes) -> str:
    """Decodes text that names no character set, such as the CSV that Excel writes on Windows."""
    return decode(data, "")[0]


def _decode_escaped(data: bytes, upper: str) -> str:
    """Decodes ISO 2022 text, where an escape sequence replaces one half of the code table."""
    parts = _ESCAPE.split(data)
    text, kanji = [parts[0].decode(upper, "replace")], b""
    for escape, run in zip(parts[1::2], parts[2::2], strict=True):
        if escape in _UPPER_HALVES:
            upper = _UPPER_HALVES[escape]
        else:
            kanji = b"\x1b" + escape if escape in _KANJI else b""
        for half in _HALVES.findall(run) if kanji else [run]:
            if kanji and 0x21 <= half[0] <= 0x7E:
                text.append((kanji + half).decode("iso2022_jp_2", "replace"))
            else:
                text.append(half.decode(upper, "replace"))
    return "".join(text)


def _oddness(text: str) -> float:
    """Scores how unlikely this text is as human writing. Each point is one feature that real names lack."""
    first = next((index for index, char in enumerate(text) if not char.isascii()), 0)
    text = text[max(0, first - 1) :][:_SAMPLE]
    score = 0.0
    for char in text:
        if char.isascii() or char in _ORDINARY_SIGNS:
            continue
        if unicodedata.category(char)[0] not in "LM":
            score += 2
        elif char.lower() in _RARE_CYRILLIC:
            score += 0.5
        elif "\u0400" <= char <= "\u045f" and not "а" <= char.lower() <= "я":
            score += 0.7
    for left, right in pairwise(text):
        if left.isascii() and right.isascii():
            continue
        if left in _ORDINARY_SIGNS or right in _ORDINARY_SIGNS:
            score += not (left.isascii() or right.isascii())
        else:
            score += left.islower() and right.isupper()
    for word in re.findall(r"[^\W\d_]{2,}", text):
        scripts = {_is_latin(char) for char in word if char not in _ORDINARY_SIGNS}
        if len(scripts) > 1:
            score += 2
        elif scripts == {True} and not any(char.isascii() for char in word):
            score += len(word)
    return score


def _is_latin(char: str) -> bool:
    return char < "\u0250" or "\u1e00" <= char <= "\u1eff"
