"""Decides which objects may leave without a person having seen their pixels."""

import re

from pydicom.uid import UID_dictionary  # type: ignore[attr-defined]

from edgenode.deid.attributes.elements import Tree, number_at, text_at
from edgenode.deid.attributes.rules import tag_of
from edgenode.deid.attributes.words import words_of
from edgenode.model.message import N_

SOP_CLASS, MODALITY = tag_of("SOPClassUID"), tag_of("Modality")
_STORAGE = "1.2.840.10008.5.1.4.1.1."

ULTRASOUND = N_("Ultrasound often has names in its pixels")
CAPTURE = N_("A secondary capture can show anything")
SCREEN = N_("A screen or dose capture often has names in its pixels")
PHOTOGRAPH = N_("A photograph or video can show a face or a label")
DOCUMENT = N_("A scanned or encapsulated document holds names")
AUDIO = N_("A voice recording identifies its speaker")
MARKED = N_("The object is marked as having burned-in text")
FEATURES = N_("The object is marked as showing recognizable features")
UNKNOWN_CLASS = N_("This kind of object is not known to be safe")
COLOUR = N_("A colour image from a scanner is usually a screen capture")
TEXT = N_("The pixels seem to hold text")
READABLE = N_("A name, ID or date can be read in the pixels")
NO_OCR = N_("The pixels cannot be checked for text, since this node lacks the ocr extra")
HEAD = N_("The scan may show the head, and the project excludes heads")

# SOP classes under the storage root, by pattern. The first match decides, and "" lets the class flow.
_CLASSES = (
    (r"[36](\.\d)?", ULTRASOUND),
    (r"7(\.\d)?", CAPTURE),
    (r"77\..*", PHOTOGRAPH),
    (r"104\.\d", DOCUMENT),
    (r"9\.4\.\d", AUDIO),
    (r"1|1\.[123](\.1)?|12\.[12](\.1)?|13\.1\.[123]", ""),  # Radiography, mammography, angiography
    (r"2(\.[12])?|4(\.[124])?|20|128(\.1)?|130", ""),  # CT, MR, NM, PET
    (r"9\.[123]\.\d|11\.\d+|88\.\d+|481\.\d+", ""),  # Waveforms, presentation states, reports, RT
    (r"30|66\.[1-7]|67", ""),  # Parametric maps, registrations, segmentations, value mappings
)
_MODALITIES = {
    **dict.fromkeys(("US", "IVUS", "BDUS"), ULTRASOUND),
    **dict.fromkeys(("XC", "ES", "GM", "SM", "OP", "DMS"), PHOTOGRAPH),
    **dict.fromkeys(("SC", "OT", "HC"), CAPTURE),
    "DOC": DOCUMENT,
}
_SCREEN_WORDS = re.compile(
    r"screen ?(save|shot|cap)|dose ?(report|info|record|summary)|patient protocol|exam summary|\bvxtl state"
)
# Their pixels are computed regions and doses, whose flat areas and hard edges look like lettering.
_COMPUTED = re.compile(r"481\.2|66\.[47]")
_VOLUMES = frozenset({"CT", "MR", "PT", "NM", "SEG", "RTSTRUCT", "RTDOSE"})
_RADIOGRAPHS = frozenset({"CR", "DX", "MG", "RG", "RF", "XA", "IO", "PX"})
_IMAGE_TYPE, _SERIES_DESCRIPTION = tag_of("ImageType"), tag_of("SeriesDescription")
_BURNED_IN, _FEATURES = tag_of("BurnedInAnnotation"), tag_of("RecognizableVisualFeatures")
_CONVERSION, _SAMPLES = tag_of("ConversionType"), tag_of("SamplesPerPixel")
_DOCUMENT = tag_of("EncapsulatedDocument")


def review_reason(source: Tree, *, auto_mask: bool = False) -> str:
    """Returns why the header says that someone must look at this object first; "" if it does not.

    With `auto_mask`, text is no such reason in ultrasound and radiographs, since it can be masked.
    """
    sop_class = text_at(source, SOP_CLASS)
    known = sop_class in UID_dictionary and sop_class.startswith(_STORAGE)
    kind = sop_class.removeprefix(_STORAGE) if known else ""
    labels = " ".join(words_of(f"{text_at(source, _IMAGE_TYPE)} {text_at(source, _SERIES_DESCRIPTION)}"))
    has_pixels = _SAMPLES in source
    conversion = text_at(source, _CONVERSION).upper()
    doubts = (
        DOCUMENT if conversion in ("SD", "SI") or _DOCUMENT in source else "",
        SCREEN if has_pixels and _SCREEN_WORDS.search(labels) else "",
        next((reason for pattern, reason in _CLASSES if re.fullmatch(pattern, kind)), UNKNOWN_CLASS),
        _MODALITIES.get(text_at(source, MODALITY).upper(), "") if has_pixels else "",
        MARKED if declares_text(source) else "",
        FEATURES if text_at(source, _FEATURES).upper() == "YES" else "",
        CAPTURE if has_pixels and conversion else "",
        COLOUR if number_at(source, _SAMPLES) > 1 else "",
    )
    can_mask = auto_mask and (ULTRASOUND in doubts or text_at(source, MODALITY).upper() in _RADIOGRAPHS)
    waived = (ULTRASOUND, MARKED, CAPTURE, COLOUR) if can_mask else ()
    return next((doubt for doubt in doubts if doubt and doubt not in waived), "")


def is_ultrasound(source: Tree) -> bool:
    return _MODALITIES.get(text_at(source, MODALITY).upper()) == ULTRASOUND


def is_computed(source: Tree) -> bool:
    return _COMPUTED.fullmatch(text_at(source, SOP_CLASS).removeprefix(_STORAGE)) is not None


def is_volume(source: Tree) -> bool:
    return text_at(source, MODALITY).upper() in _VOLUMES


def is_slice(source: Tree) -> bool:
    """Whether this is one of a scan's many original slices, which get the quicker search for text."""
    kinds = text_at(source, _IMAGE_TYPE).upper()
    return is_volume(source) and "LOCALIZER" not in kinds and "PROJECTION" not in kinds


def declares_text(source: Tree) -> bool:
    return text_at(source, _BURNED_IN).upper() not in ("", "NO")
