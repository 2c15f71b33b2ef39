"""Parses media types in `Accept` and `Content-Type`. Parameters may be quoted or not, as clients differ."""

import re
from collections.abc import Iterable
from dataclasses import dataclass

from aiohttp import web

from edgenode.model.canonical import encode

DICOM = "application/dicom"
OCTETS = "application/octet-stream"
JSON = "application/dicom+json"
XML = "application/dicom+xml"
MULTIPART = "multipart/related"
ANY = "*/*"

_RANGES = re.compile(r'(?:"[^"]*"|[^,])+')
_PARAMETERS = re.compile(r'(?:"[^"]*"|[^;])+')
# Spellings from earlier editions of the standard.
_SYNONYMS = {
    "application/json": JSON,
    "application/xml": XML,
    "text/xml": XML,
    "image/x-jls": "image/jls",
    "image/x-dicom-rle": "image/dicom-rle",
    "image/dicom+rle": "image/dicom-rle",
    "image/dicom+jpeg": "image/jpeg",
    "image/dicom+jpeg-ls": "image/jls",
    "image/dicom+jp2": "image/jp2",
    "*": ANY,
    "": ANY,
}


@dataclass(frozen=True)
class Media:
    """For a multipart type, `type` is that of the parts. `syntax` is a UID, "*", or "" if none is named."""

    type: str
    multipart: bool
    syntax: str
    boundary: str
    quality: float

    def admits(self, media_type: str) -> bool:
        return self.type in (media_type, ANY, media_type.partition("/")[0] + "/*")


def parse(text: str) -> Media:
    name, *rest = _PARAMETERS.findall(text) or [""]
    name = name.strip().lower()
    parameters = _parameters(rest)
    multipart = name in (MULTIPART, "multipart/*")
    if multipart:
        # Some clients put the transfer syntax inside the quotes of `type`.
        name, *rest = parameters.get("type", ANY).split(";")
        name, parameters = name.strip().lower(), _parameters(rest) | parameters
    quality = parameters.get("q", "")
    return Media(
        type=_SYNONYMS.get(name, name),
        multipart=multipart,
        syntax=parameters.get("transfer-syntax", ""),
        boundary=parameters.get("boundary", ""),
        quality=float(quality) if re.fullmatch(r"[01](\.[0-9]*)?|\.[0-9]+", quality) else 1,
    )


def _parameters(texts: Iterable[str]) -> dict[str, str]:
    pairs = (text.partition("=") for text in texts)
    return {key.strip().lower(): value.strip().strip('"') for key, _, value in pairs}


def accepted(request: web.Request) -> list[Media]:
    """Returns the media types that the caller accepts, best first.

    The `accept` parameter replaces the header.
    """
    # An unescaped plus in a query arrives as a space.
    queried = [text.replace("dicom ", "dicom+") for text in request.query.getall("accept", ())]
    ranges = _RANGES.findall(",".join(queried or request.headers.getall("Accept", ()))) or [ANY]
    return sorted(
        (media for media in map(parse, ranges) if media.quality),
        key=lambda media: (-media.quality, media.type.count("*")),
    )


def not_acceptable(reason: str) -> web.HTTPError:
    return refusal(web.HTTPNotAcceptable, reason)


def refusal(kind: type[web.HTTPError], reason: str) -> web.HTTPError:
    return kind(text=encode({"error": reason}).decode(), content_type="application/json")
