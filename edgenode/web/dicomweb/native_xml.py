"""DICOM JSON as the Native DICOM Model of PS3.19."""

import re
from collections.abc import Iterator
from typing import Any
from xml.sax.saxutils import escape, quoteattr

from pydicom.datadict import keyword_for_tag

from edgenode.dicom.values import text_of
from edgenode.model.canonical import Json

_NAME_PARTS = ("FamilyName", "GivenName", "MiddleName", "NamePrefix", "NameSuffix")
_NAME_GROUPS = ("Alphabetic", "Ideographic", "Phonetic")
_NOT_IN_XML = re.compile("[\0-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")
_START = (
    '<?xml version="1.0" encoding="UTF-8"?>\n'
    '<NativeDicomModel xmlns="http://dicom.nema.org/PS3.19/models/NativeDICOM" xml:space="preserve">'
)


def to_xml(data_set: Json, bulk_base: str) -> bytes:
    """`bulk_base` goes before each BulkDataURI."""
    text = _START + "".join(_attributes(data_set, bulk_base)) + "</NativeDicomModel>"
    return _NOT_IN_XML.sub("\ufffd", text).encode()


def _attributes(data_set: Json, bulk_base: str) -> Iterator[str]:
    for tag, attribute in sorted(data_set.items()):
        names = {"tag": tag, "vr": attribute["vr"], "keyword": keyword_for_tag(int(tag, 16))}
        if int(tag[3], 16) % 2 and (creator := tag[4] != "0" and text_of(data_set, f"{tag[:4]}00{tag[4:6]}")):
            names |= {"tag": f"{tag[:4]}00{tag[6:]}", "privateCreator": creator}
        written = " ".join(f"{key}={quoteattr(text)}" for key, text in names.items() if text)
        yield f"<DicomAttribute {written}>"
        if "BulkDataURI" in attribute:
            yield f"<BulkData uri={quoteattr(bulk_base + attribute['BulkDataURI'])}/>"
        if "InlineBinary" in attribute:
            yield _element("InlineBinary", attribute["InlineBinary"])
        for number, value in enumerate(attribute.get("Value", ()), 1):
            if attribute["vr"] == "SQ":
                yield from (f'<Item number="{number}">', *_attributes(value, bulk_base), "</Item>")
            elif attribute["vr"] == "PN":
                yield from (f'<PersonName number="{number}">', *_name(value or {}), "</PersonName>")
            else:
                yield f'<Value number="{number}">{_text(value)}</Value>'
        yield "</DicomAttribute>"


def _name(name: Json) -> Iterator[str]:
    for group in filter(name.__contains__, _NAME_GROUPS):
        parts = zip(_NAME_PARTS, name[group].split("^", 4), strict=False)
        yield f"<{group}>{''.join(_element(key, part) for key, part in parts if part)}</{group}>"


def _element(name: str, value: str) -> str:
    return f"<{name}>{_text(value)}</{name}>"


def _text(value: Any) -> str:
    return "" if value is None else escape(str(value), {"\r": "&#13;"})
