"""DICOM JSON to and from the Native DICOM Model of PS3.19."""

import re
from collections.abc import Iterator
from typing import Any
from xml.etree import ElementTree
from xml.sax.saxutils import escape, quoteattr

from pydicom.datadict import keyword_for_tag

from edgenode.dicom.values import first_text
from edgenode.model.attributes import NAME_GROUPS
from edgenode.model.canonical import Json
from edgenode.model.errors import BadCall

_NAME_PARTS = ("FamilyName", "GivenName", "MiddleName", "NamePrefix", "NameSuffix")
_NOT_IN_XML = re.compile("[\0-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")
_START = (
    '<?xml version="1.0" encoding="UTF-8"?>\n'
    '<NativeDicomModel xmlns="http://dicom.nema.org/PS3.19/models/NativeDICOM" xml:space="preserve">'
)


def to_xml(data_set: Json, bulk_base: str) -> bytes:
    """Converts a DICOM JSON data set to XML. `bulk_base` is put before each BulkDataURI."""
    text = _START + "".join(_attributes(data_set, bulk_base)) + "</NativeDicomModel>"
    return _NOT_IN_XML.sub("\ufffd", text).encode()


def _attributes(data_set: Json, bulk_base: str) -> Iterator[str]:
    for tag, attribute in sorted(data_set.items()):
        names = {"tag": tag, "vr": attribute["vr"], "keyword": keyword_for_tag(int(tag, 16))}
        if int(tag[3], 16) % 2 and (
            creator := tag[4] != "0" and first_text(data_set, f"{tag[:4]}00{tag[4:6]}")
        ):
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
    for group in filter(name.__contains__, NAME_GROUPS):
        parts = zip(_NAME_PARTS, name[group].split("^", 4), strict=False)
        yield f"<{group}>{''.join(_element(key, part) for key, part in parts if part)}</{group}>"


def _element(name: str, value: str) -> str:
    return f"<{name}>{_text(value)}</{name}>"


def _text(value: Any) -> str:
    return "" if value is None else escape(str(value), {"\r": "&#13;"})


def from_xml(data: bytes) -> Json:
    parser = ElementTree.XMLParser(target=_WithoutDoctype())
    try:
        parser.feed(data)
        return _data_set(parser.close())
    except (ElementTree.ParseError, LookupError, RecursionError, ValueError):
        raise BadCall("The metadata is not XML of the Native DICOM Model. Correct it.") from None


class _WithoutDoctype(ElementTree.TreeBuilder):
    def doctype(self, *declared: object) -> None:
        raise BadCall("The metadata has a DOCTYPE, whose entities could be of any size. Leave it out.")


def _data_set(parent: ElementTree.Element) -> Json:
    elements = parent.findall("{*}DicomAttribute")
    found = {e.attrib["tag"].upper(): _attribute(e) for e in elements if "privateCreator" not in e.attrib}
    for element in elements:
        if "privateCreator" in element.attrib:
            tag, creator = element.attrib["tag"].upper(), element.attrib["privateCreator"]
            found[f"{tag[:4]}{_block(found, tag[:4], creator)}{tag[6:]}"] = _attribute(element)
    return found


def _block(data_set: Json, group: str, creator: str) -> str:
    """Returns a private creator's block in this group, and reserves the first free one if it has none."""
    tags = [f"{group}00{block:02X}" for block in range(0x10, 0x100)]
    tag = ([t for t in tags if first_text(data_set, t) == creator] + [t for t in tags if t not in data_set])[
        0
    ]
    data_set[tag] = {"vr": "LO", "Value": [creator]}
    return tag[6:]


def _attribute(element: ElementTree.Element) -> Json:
    attribute: Json = {"vr": element.attrib["vr"]}
    for child in sorted(element, key=lambda child: int(child.get("number", 0))):
        match child.tag.rpartition("}")[2]:
            case "BulkData":
                attribute["BulkDataURI"] = child.get("uri") or child.attrib["uuid"]
            case "InlineBinary":
                attribute["InlineBinary"] = child.text or ""
            case "Item":
                attribute.setdefault("Value", []).append(_data_set(child))
            case "PersonName":
                attribute.setdefault("Value", []).append({g: _name_group(child, g) for g in NAME_GROUPS})
            case _:
                attribute.setdefault("Value", []).append(child.text)
    return attribute


def _name_group(name: ElementTree.Element, group: str) -> str:
    return "^".join(name.findtext(f"{{*}}{group}/{{*}}{part}", "") for part in _NAME_PARTS).rstrip("^")
