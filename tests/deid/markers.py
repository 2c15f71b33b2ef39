"""A CT image with a different marker in every place where an identity can hide."""

import io
import re
import struct

import imagecodecs
import numpy as np
from pydicom import DataElement, Dataset, config, dcmwrite
from pydicom.datadict import DicomDictionary
from pydicom.encaps import encapsulate
from pydicom.uid import JPEGBaseline8Bit

from edgenode.deid.attributes.rules import rules
from tests.support import samples

TEXT_VRS = {"AE", "CS", "LO", "LT", "PN", "SH", "ST", "UC", "UR", "UT"}
UID_ROOT = "1.2.826.0.1.999.77."
DATE, BIRTH_DATE = "20190317", "19220405"
# Ages and dates have no room for a marker, so these stand for them.
_FIXED = {"DA": DATE, "DT": f"{DATE}101112", "TM": "101112", "AS": "096Y"}
_MARKER = re.compile(rb"ZQX\d{4}K|" + re.escape(UID_ROOT).encode() + rb"\d{4}", re.IGNORECASE)


def found_in(data):
    return {marker.decode().upper() for marker in _MARKER.findall(data)}


class Planter:
    def __init__(self):
        self.places = {}

    def marker(self, place, vr="LO"):
        number = 1000 + len(self.places)
        text = f"{UID_ROOT}{number}" if vr == "UI" else f"ZQX{number}K"
        self.places[text] = place
        return text

    def item(self, place):
        item = Dataset()
        item.CodeValue = self.marker(f"{place}: code")
        item.CodingSchemeDesignator = "99LOCAL"
        item.CodeMeaning = self.marker(f"{place}: meaning")
        item.PersonName = self.marker(f"{place}: name")
        item.ReferencedSOPInstanceUID = self.marker(f"{place}: UID", "UI")
        return item

    def put(self, dataset, tag, vr, place):
        if vr == "SQ":
            value = [self.item(place)]
        elif vr in ("OB", "OW", "UN"):
            value = self.marker(place).encode()
        elif vr in TEXT_VRS or vr == "UI":
            value = self.marker(place, vr)
        elif not (value := _FIXED.get(vr)):
            return
        dataset[tag] = DataElement(tag, vr, value, validation_mode=config.IGNORE)


def marked_file():
    """The Part 10 file, and the place of each marker."""
    planter = Planter()
    image = samples.instance(rows=64, BitsAllocated=8, BitsStored=8, HighBit=7, PixelData=b"")
    for tag in sorted(rules()):
        # An encapsulated document is withheld whatever it holds. Groups below 8 are no part of a data set.
        if tag >> 16 >= 8 and tag != 0x00420011:
            vr, _, name, *_ = DicomDictionary.get(tag, ("LO", "", f"{tag:08X}"))
            planter.put(image, tag, vr, name)
    image.PatientBirthDate = BIRTH_DATE

    planter.put(image, 0x00089876, "LO", "an unknown public tag")
    planter.put(image, 0x00420010, "ST", "free text that the table does not list")
    image.private_block(0x0009, planter.marker("a private creator"), create=True).add_new(
        1, "LO", planter.marker("a private value")
    )
    planter.put(image, 0x00091002, "SQ", "a private sequence")
    for tag, vr in ((0x60000022, "LO"), (0x60001500, "LO"), (0x60003000, "OW"), (0x60024000, "LT")):
        planter.put(image, tag, vr, "an overlay")
    planter.put(image, 0x50003000, "OW", "a curve")
    planter.put(image.IconImageSequence[0], 0x7FE00010, "OB", "the icon's pixels")
    image.OriginalAttributesSequence[0].ModifiedAttributesSequence = [planter.item("original attributes")]

    inner = Dataset()
    for tag, vr in ((0x00100010, "PN"), (0x0040A160, "UT"), (0x0020000E, "UI"), (0x00089876, "LO")):
        planter.put(inner, tag, vr, "three levels inside unlisted sequences")
    for keyword in ("ReferencedSeriesSequence", "StudiesContainingOtherReferencedInstancesSequence"):
        outer = Dataset()
        setattr(outer, keyword, [inner])
        inner = outer
    image.RelatedSeriesSequence = [inner]

    frame = imagecodecs.jpeg8_encode(np.add.outer(np.arange(64), np.arange(64)).astype("u1"))
    segments = b"".join(
        struct.pack(">BBH", 0xFF, code, 10) + planter.marker(place).encode()
        for code, place in ((0xFE, "a JPEG comment"), (0xE1, "a JPEG APP1"), (0xEE, "a JPEG APP14"))
    )
    image.PixelData = encapsulate([frame[:2] + segments + frame[2:] + planter.marker("after EOI").encode()])
    image["PixelData"].VR = "OB"

    meta = image.file_meta
    meta.TransferSyntaxUID = JPEGBaseline8Bit
    meta.MediaStorageSOPInstanceUID = image.SOPInstanceUID
    for keyword in ("SourceApplicationEntityTitle", "ImplementationVersionName"):
        setattr(meta, keyword, planter.marker("file meta"))
    image.preamble = planter.marker("the preamble").encode().ljust(128, b"\0")
    file = io.BytesIO()
    dcmwrite(file, image, enforce_file_format=True)
    assert found_in(file.getvalue()) == planter.places.keys()
    return file.getvalue(), planter.places
