"""Builds the attributes of a copy. An attribute is there only because some rule here lets it through."""

import re
import struct
from dataclasses import dataclass
from enum import Enum
from functools import lru_cache

from pydicom.datadict import DicomDictionary  # type: ignore[attr-defined]

from edgenode.deid import pseudonyms
from edgenode.deid.attributes import codes, dates, safe_list, siemens
from edgenode.deid.attributes.elements import Tree, Value, creator_tag, from_bytes, private_key, text_at
from edgenode.deid.attributes.identity_check import CODE_MEANING, CODE_SCHEME, CODE_VALUE, Identity
from edgenode.deid.attributes.rules import TOP, Action, basic_action, option_action, rules, tag_of, tags
from edgenode.deid.attributes.words import GAP, clean_text, is_structure_name
from edgenode.deid.pixels.codestreams import clean_icc_profile
from edgenode.deid.profile import Profile
from edgenode.dicom.values import BINARY_VRS, NUMBER_FORMATS, WORD_BYTES
from edgenode.model.names import fold

DUMMY = "REMOVED"
_DUMMIES = {"DA": "19000101", "DT": "19000101000000", "TM": "000000", "AS": "000Y", "PN": f"{DUMMY}^"}
_DUMMY_CODE = {
    CODE_VALUE: Value("SH", DUMMY),
    CODE_SCHEME: Value("SH", "99EDGENODE"),
    CODE_MEANING: Value("LO", DUMMY),
}
_CODE_PARTS = tags("CodeValue LongCodeValue URNCodeValue CodeMeaning")
_CODE_CONTEXT = tags("ContextIdentifier ContextGroupVersion MappingResource")
_LONG_CODE, _SCHEME_VERSION = tag_of("LongCodeValue"), tag_of("CodingSchemeVersion")
_CONCEPT_NAME, _MEASURED = tag_of("ConceptNameCodeSequence"), tag_of("MeasuredValueSequence")
_UNITS, _NUMERIC_VALUE = tag_of("MeasurementUnitsCodeSequence"), tag_of("NumericValue")
_OTHER_NUMBER_FORMS = tags("FloatingPointValue RationalNumeratorValue RationalDenominatorValue")
_UTC_OFFSET, _ICC_PROFILE = tag_of("TimezoneOffsetFromUTC"), tag_of("ICCProfile")
_COMMENTS = tag_of("ImageComments")
_AGE_CONCEPTS = {"121033", "111524", "30525-0", "424144002", "397669002"}
_AGE_UNITS_PER_YEAR = {"mo": 12, "wk": 52, "d": 365}
_BIRTH_CONCEPTS = {"121031", "21112-8", "184099003"}
_FREE_TEXT = frozenset({"LO", "LT", "SH", "ST", "UC", "UT"})
_NUMBERS = re.compile(r"[-+0-9.,eE \\]*")
# No term of the standard has a number as long as an ID or a date.
_CODED = re.compile(r"(?!.*\d{6})[A-Z0-9 _]{0,16}")
_MACHINE_TEXT = re.compile(r"[ -~]{0,512}")


class Trust(Enum):
    """How much of a sequence's content stays."""

    OUTLINE = "references and structure, with dummy values"
    KNOWN = "what is known to be safe"
    WORDS = "that, and the known words of free text"
    ALL = "that, and local codes"


@dataclass(frozen=True)
class Plan:
    """A profile, resolved into an action for each tag."""

    actions: dict[int, Action]
    remove: frozenset[int]
    words: frozenset[str]
    private: dict[tuple[int, str, int], str]
    options: frozenset[str]

    def keeps(self, tag: int) -> bool:
        if tag in rules() or tag in self.actions:
            return self.actions.get(tag) is Action.KEEP
        return "uids" in self.options and DicomDictionary.get(tag, ("",))[0] == "UI"


@lru_cache(maxsize=32)
def plan_for(profile: Profile) -> Plan:
    remove = frozenset(map(tag_of, profile.remove))
    chosen = {tag: option_action(tag, profile.options) for tag in rules() if tag not in remove}
    actions = {tag: action for tag, action in chosen.items() if action}
    actions |= dict.fromkeys(map(tag_of, profile.keep), Action.KEEP)
    private = safe_list.SAFE_PRIVATE | dict(map(safe_list.parse_private, profile.private))
    words = frozenset(map(fold, profile.words))
    return Plan(actions, remove, words, private if "safe-private" in profile.options else {}, profile.options)


@dataclass(frozen=True)
class Cleaner:
    """Builds the cleaned attributes of one instance."""

    plan: Plan
    key: bytes
    patient: pseudonyms.Patient
    shift_days: int
    identity: Identity

    def item(self, source: Tree, parent: int = TOP, trust: Trust = Trust.KNOWN) -> Tree:
        """Returns the cleaned copy of a data set, or of an item of the sequence `parent`."""
        if parent != TOP and not _CODE_PARTS.isdisjoint(source):
            return self._code(source, parent, trust)
        copy = self._private(source) if self.plan.private else {}
        for tag, value in source.items():
            if _fits_dictionary(tag, value) and (cleaned := self._attribute(tag, value, parent, trust)):
                copy[tag] = cleaned
        if _CONCEPT_NAME in source:
            _hide_age(source, copy)
        return copy

    def _attribute(self, tag: int, value: Value, parent: int, trust: Trust) -> Value | None:
        if (
            tag == _COMMENTS
            and self.plan.private
            and tag not in self.plan.remove
            and safe_list.DIFFUSION_COMMENT.fullmatch(value.text)
        ):
            return value
        action = self.plan.actions.get(tag)
        if action is None and tag in rules():
            action = basic_action(tag, parent)
        elif action is None and (tag in safe_list.REMOVED or tag in self.plan.remove):
            return None
        if action is Action.REMOVE:
            return None
        if value.empty or action is Action.EMPTY:
            return Value(value.vr)
        if value.vr == "SQ":
            return self._sequence(tag, value, action, trust)
        if value.vr == "UI":
            return self._uids(value, keep=self.plan.keeps(tag))
        if tag in safe_list.STRUCTURE_NAMES and action in (None, Action.CLEAN) and self._cleans_text(trust):
            return self._structure_name(value)
        if action is None:
            return self._unlisted(tag, value, trust)
        retained = self._retained(tag, value, action) if action in (Action.KEEP, Action.CLEAN) else None
        if retained:
            return retained
        action = basic_action(tag, parent)
        if action is Action.DUMMY:
            return _dummy(value)
        return Value(value.vr) if action is Action.EMPTY else None

    def _sequence(self, tag: int, value: Value, action: Action | None, trust: Trust) -> Value:
        if action is Action.DUMMY:
            trust = Trust.OUTLINE
        elif action in (Action.CLEAN, Action.KEEP):
            trust = Trust.WORDS if action is Action.CLEAN else Trust.ALL
        if tag == _MEASURED and trust is Trust.OUTLINE:
            return Value("SQ")
        return Value("SQ", items=tuple(self.item(item, tag, trust) for item in value.items))

    def _uids(self, value: Value, *, keep: bool) -> Value:
        uids = (uid.strip(" \0") for uid in value.text.split("\\"))
        return Value("UI", "\\".join(pseudonyms.replace_uid(self.key, uid, keep=keep) for uid in uids))

    def _retained(self, tag: int, value: Value, action: Action) -> Value | None:
        """Returns what an option keeps of a value, or None if the basic action must apply instead."""
        vr, text = value.vr, value.text
        if vr in ("DA", "DT", "TM") or tag == _UTC_OFFSET:
            return self._dates(value, shift=action is Action.CLEAN)
        if vr == "AS":
            age = dates.capped_age(text.strip())
            return Value(vr, age) if age else None
        if tag in safe_list.ENUMERATED:
            term = text.strip().upper()
            return Value(vr, term) if term in safe_list.ENUMERATED[tag] else None
        if vr in ("DS", "IS") or vr in NUMBER_FORMATS:
            return self._numbers(value)
        if action is Action.CLEAN:
            return self._words(value) if vr in _FREE_TEXT else None
        return None if self.identity.in_text(text) else value

    def _unlisted(self, tag: int, value: Value, trust: Trust) -> Value | None:
        """Cleans an attribute that the standard's table does not list."""
        vr, text = value.vr, value.text
        if vr in ("OB", "OW", "UN"):
            if tag == _ICC_PROFILE:
                return Value(vr, data=clean_icc_profile(value.data))
            return value if tag in safe_list.SAFE_BYTES else None
        if vr in ("DS", "IS") or vr in WORD_BYTES:
            return self._numbers(value) or Value(vr)
        if vr in ("DA", "DT", "TM"):
            retained = not self.plan.options.isdisjoint(("full-dates", "modified-dates"))
            shift = "modified-dates" in self.plan.options
            return (self._dates(value, shift=shift) if retained else None) or _dummy(value)
        if tag in safe_list.LABELS and not re.fullmatch(r"\d{1,3}", text):
            label = Value(vr, pseudonyms.label(self.key, self.patient, text.strip()))
            return label if vr == "CS" or not self._is_plain(value, trust) else value
        if vr == "CS" and tag not in safe_list.TYPED_CODES:
            return Value(vr, "\\".join(map(self._term, text.split("\\"))))
        if tag in safe_list.SAFE_TEXT and _MACHINE_TEXT.fullmatch(text) and not self.identity.in_text(text):
            return value
        if vr in ("AE", "UR"):
            return None
        if self._is_plain(value, trust):
            return value
        words = self._words(value) if vr in _FREE_TEXT and self._cleans_text(trust) else None
        return words or _dummy(value)

    def _cleans_text(self, trust: Trust) -> bool:
        return trust is Trust.WORDS or (
            trust is not Trust.OUTLINE and "clean-descriptors" in self.plan.options
        )

    def _is_plain(self, value: Value, trust: Trust) -> bool:
        return value.vr != "PN" and self._cleans_text(trust) and self._words(value) == value

    def _term(self, text: str) -> str:
        term = text.strip()
        if not _CODED.fullmatch(term):
            term = term.upper() if self._words(Value("CS", term)) == Value("CS", term) else ""
        return term if _CODED.fullmatch(term) and not self.identity.in_text(term, coded=True) else ""

    def _numbers(self, value: Value) -> Value | None:
        text = value.text
        if value.vr in ("UL", "SL", "FD") and len(value.data) == WORD_BYTES[value.vr]:
            (number,) = struct.unpack(f"<{NUMBER_FORMATS[value.vr]}", value.data)
            # Shorter ones are counts and offsets, which the object needs.
            if 1e7 <= number < 1e15 and self.identity.in_number(str(number)):
                return None
        return value if _NUMBERS.fullmatch(text) and not self.identity.in_number(text) else None

    def _dates(self, value: Value, *, shift: bool) -> Value | None:
        days = self.shift_days if shift else 0
        moved = [dates.shifted(value.vr, text.strip(), days) or "" for text in value.text.split("\\")]
        return Value(value.vr, "\\".join(moved)) if all(moved) else None

    def _words(self, value: Value) -> Value | None:
        is_prose = value.vr in ("LT", "ST", "UT")
        parts = [value.text] if is_prose else value.text.split("\\")
        text = "\\".join(clean_text(p, self.plan.words, self.identity.in_text, whole=is_prose) for p in parts)
        if not re.search(r"[^\W_]", text) or self.identity.in_text(text):
            return None
        return Value(value.vr, text)

    def _structure_name(self, value: Value) -> Value:
        """Keeps a standard name whole. Any other gets a keyed label, so that structures stay apart."""
        text = value.text.strip()
        spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text)
        if is_structure_name(text, self.plan.words) and not any(map(self.identity.in_text, (text, spaced))):
            return value
        return Value(value.vr, pseudonyms.label(self.key, self.patient, text))

    def _code(self, source: Tree, parent: int, trust: Trust) -> Tree:
        """Rebuilds a coded concept from its value, scheme and meaning, and cleans the rest of its item."""
        rest = {tag: value for tag, value in source.items() if tag not in _CODE_PARTS | _CODE_CONTEXT}
        scheme, version = (rest.pop(tag, Value("SH")).text.strip() for tag in (CODE_SCHEME, _SCHEME_VERSION))
        value_tag = _LONG_CODE if _LONG_CODE in source else CODE_VALUE
        value, written = text_at(source, value_tag), text_at(source, CODE_MEANING)
        copy = self.item(rest, parent, trust)
        if trust is Trust.OUTLINE and parent not in (_CONCEPT_NAME, _UNITS):
            return copy | _DUMMY_CODE
        if trust is Trust.ALL and value and not self.identity.in_text(f"{scheme} {value} {written}"):
            meaning = written
        elif codes.is_public(scheme, value) and not self.identity.in_text(f"{scheme} {value}", coded=True):
            words = self._words(Value("LO", written))
            meaning = codes.standard_meaning(scheme, value, written) or (words.text if words else GAP)
        else:
            return copy | _DUMMY_CODE
        if re.fullmatch(r"\d\.\d", version):
            copy[_SCHEME_VERSION] = Value("SH", version)
        return copy | {
            value_tag: Value("UC" if value_tag == _LONG_CODE else "SH", value),
            CODE_SCHEME: Value("SH", scheme),
            CODE_MEANING: Value("LO", meaning),
        }

    def _private(self, source: Tree) -> Tree:
        """Returns the safe private attributes of one item, with their creators."""
        copy: Tree = {}
        for tag, value in source.items():
            if tag & 0x10000 and tag & 0xFFFF >= 0x1000:
                key = private_key(source, tag)
                if (kept := self._private_value(key, value)) and not self.identity.in_text(
                    key[1], coded=True
                ):
                    copy |= {creator_tag(tag): Value("LO", key[1]), tag: kept}
        return copy

    def _private_value(self, key: tuple[int, str, int], value: Value) -> Value | None:
        if key == siemens.KEY:
            data = siemens.cleaned(value.data, self.identity.in_number)
            return Value("OB", data=data) if data else None
        if key in safe_list.PRIVATE_SEQUENCES:
            items = tuple(map(self._private, value.items))
            return Value("SQ", items=items) if any(items) else None
        vr = self.plan.private.get(key)
        if not vr or value.vr not in (vr, "UN"):
            return None
        number = self._numbers(from_bytes(vr, value.data) if value.vr == "UN" else value)
        return number if number and not len(number.data) % WORD_BYTES.get(vr, 1) else None


def _fits_dictionary(tag: int, value: Value) -> bool:
    """Whether this is a public attribute, holding the kind and number of values that it should."""
    entry = DicomDictionary.get(tag)
    if not entry or tag >> 16 in safe_list.REMOVED_GROUPS:
        return False
    vrs, most = entry[0].split(" or "), entry[1].rpartition("-")[2]
    if value.vr not in vrs and not any({value.vr, vr} <= group for vr in vrs for group in _COMPATIBLE_VRS):
        return False
    if value.vr in BINARY_VRS or value.vr not in WORD_BYTES:
        return True
    count, rest = divmod(len(value.data), 4 if value.vr == "AT" else WORD_BYTES[value.vr])
    return not rest and (not most.isdigit() or count <= int(most))


# VRs that devices confuse, or that the standard has changed between editions.
_COMPATIBLE_VRS = (_FREE_TEXT, {"US", "SS", "UL", "SL"}, {"DS", "IS", "FL", "FD"}, {"OB", "OW"})


def _dummy(value: Value) -> Value:
    if value.vr in ("DS", "IS"):
        return Value(value.vr, "0")
    if value.data:
        return Value(value.vr, data=bytes(8))
    return Value(value.vr, "\\".join([_DUMMIES.get(value.vr, DUMMY)] * _count(value)))


def _count(value: Value) -> int:
    return 1 if value.vr in ("LT", "ST", "UT", "UR") else value.text.count("\\") + 1


def _hide_age(source: Tree, copy: Tree) -> None:
    """Caps the age and replaces the birth date where a report states them as content items."""
    concepts = {text_at(item, CODE_VALUE) for item in source[_CONCEPT_NAME].items}
    if concepts & _BIRTH_CONCEPTS:
        copy |= {tag: _dummy(value) for tag, value in copy.items() if value.vr in ("DA", "DT")}
    if concepts & _AGE_CONCEPTS:
        for item in (copy, *copy.get(_MEASURED, Value("SQ")).items):
            number = re.match(r"\+?\d+(?![\d.]*[eE])", text_at(item, _NUMERIC_VALUE))
            unit = next((text_at(code, CODE_VALUE) for code in item.get(_UNITS, Value("SQ")).items), "")
            cap = dates.MAX_AGE_YEARS * _AGE_UNITS_PER_YEAR.get(unit, 1)
            if _NUMERIC_VALUE in item and (not number or int(number[0]) >= cap):
                item[_NUMERIC_VALUE] = Value("DS", str(cap))
                for tag in _OTHER_NUMBER_FORMS:
                    item.pop(tag, None)
