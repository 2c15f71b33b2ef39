"""The search language: `KVP<90 StudyDate=2024 "left lung" nod*`."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from edgenode.index.search import value_matching, values
from edgenode.index.search.keys import NO_NAMES, PrivateNames, parse_path, public_tags
from edgenode.index.search.matching import EMPTY, MAX_CONDITIONS, Condition
from edgenode.index.search.value_matching import Comparison
from edgenode.model import typed
from edgenode.model.canonical import Json
from edgenode.model.errors import BadCall
from edgenode.model.names import fold

MAX_SEARCH_CHARS = 4_000

_KEY = r"(?:\w+|\(?[0-9A-Fa-f]{4}, ?[0-9A-Fa-f]{4}\)?)"
_QUOTED = r'"[^"]*"|(?<!\w)\'[^\']*\'(?!\S)'
_OPERATOR = r"<=|>=|=<|=>|!=|<>|==?|<|>"
_NO_CONDITION = rf"(?!{_KEY}\s*[<>=!])"
_TERM = re.compile(
    rf"(?P<key>{_KEY}(?:\.{_KEY})*)\s*(?P<operator>{_OPERATOR})(?:\s*(?!{_KEY}[<>=!])(?=\S))?"
    # A list may go on after a comma and a space.
    rf"(?P<value>(?:{_QUOTED})[,;]?|(?:\S*, +{_NO_CONDITION}(?=\S))*\S*)|(?P<words>{_QUOTED}|\S+)",
    re.ASCII,
)
_OPERATORS = {"==": "=", "<>": "!=", "=<": "<=", "=>": ">="}
_AND, _OR = {"and", "&", "&&", "+"}, {"or", "|", "||"}
# Spanish, French and Portuguese. They may also be part of a name, so they count only beside a condition.
_AND_ABROAD, _OR_ABROAD = {"y", "et", "e"}, {"o", "ou"}
_SQL_WORDS = {"in", "is", "like", "between", "contains", "equals"}
_PLAIN_SIGNS = str.maketrans("“”„«»\u00a0\u3000＝＜＞", '"""""  =<>') | str.maketrans(
    {"≥": ">=", "≤": "<=", "≠": "!="}
)
_TWO_CODES = re.compile(r"(?<![^\s,;/])(\w+) *[,;/] *(?=(\w+)(?![^\s,;/]))")


class _Term(NamedTuple):
    """A condition, or with no key a word or quotation."""

    value: str
    key: str = ""
    operator: str = ""


@dataclass(frozen=True)
class Phrase:
    """Words that must stand side by side in some text, unless they spell a whole number, date or UID."""

    patterns: list[str]
    whole: dict[str, Comparison]
    """By VR."""
    _tests: list[Callable[[str], object]]

    def is_in(self, item: Json) -> bool:
        for _, attribute in values.attributes_within(item):
            vr = attribute["vr"]
            if vr in values.WORD_VRS or vr == "OB":
                if any(map(self._is_in_text, values.values(attribute)[1])):
                    return True
            elif vr in self.whole and any(map(self.whole[vr].accepts, values.values(attribute)[1])):
                return True
        return False

    def _is_in_text(self, value: object) -> bool:
        words = values.words(value)
        return any(
            all(test(word) for test, word in zip(self._tests, words[start:], strict=False))
            for start in range(len(words) - len(self._tests) + 1)
            if self._tests[0](words[start])
        )


def parse_search(text: str, private: PrivateNames = NO_NAMES) -> tuple[list[Condition], list[Phrase]]:
    if len(text) > MAX_SEARCH_CHARS:
        raise BadCall("A search may have {limit} characters. Shorten it.", limit=MAX_SEARCH_CHARS)
    conditions, phrases = [], []
    for term in _joined(_terms(text)):
        if term.key:
            conditions.append(_condition(term, private))
        elif phrase := _phrase(_unquoted(term.value)):
            phrases.append(phrase)
    if len(conditions) + sum(len(phrase.patterns) for phrase in phrases) > MAX_CONDITIONS:
        raise BadCall("A search may have {limit} conditions and words. Use fewer.", limit=MAX_CONDITIONS)
    if text.strip(" \t\r\n*") and not conditions and not phrases:
        raise BadCall("The search has no word and no condition. Try a name, or one such as KVP<90.")
    return conditions, phrases


def split_search(text: str) -> list[str]:
    """The terms of a valid search, each as a search of its own."""
    terms = _joined(_terms(text))
    return [
        f'{one.key}{one.operator}"{_unquoted(one.value)}"' if one.key else one.value
        for one in terms
        if one.key or _phrase(_unquoted(one.value))
    ]


def _terms(text: str) -> list[_Term]:
    terms: list[_Term] = []
    for found in _TERM.finditer(_TWO_CODES.sub(_without_spaces, text.translate(_PLAIN_SIGNS))):
        word, operator = found["words"], found["operator"]
        if found["key"]:
            terms.append(_Term(found["value"].rstrip(",;"), found["key"], _OPERATORS.get(operator, operator)))
        elif word[0] in "\"'" or word.lower() in _AND | _OR:
            terms.append(_Term(word))
        else:
            terms.append(_bare_word(word, terms[-1] if terms else _Term("")))
    return terms


def _without_spaces(found: re.Match[str]) -> str:
    """Makes one list of `CT, MR`, which as two words would find only the studies that have both."""
    are_modalities = {found[1].upper(), found[2].upper()} <= typed.MODALITIES
    return found[0].replace(" ", "") if are_modalities else found[0]


def _bare_word(word: str, before: _Term) -> _Term:
    """Reads a word without quotes. As plain text, one that was meant as syntax would find nothing."""
    name, colon, value = word.partition(":")
    if colon and name.lower() in public_tags():
        return _Term(value, name, "=")
    if len(codes := typed.codes(word.upper())) > 1 and set(codes) <= typed.MODALITIES:
        return _Term(word, "Modality", "=")
    follows_keyword = not before.key and before.value.lower() in public_tags()
    if (
        word.lower() == "not"
        or re.search(r"[<>=~]|^[-!][^\W\d]|^!$", word)
        or (follows_keyword and word.lower() in _SQL_WORDS)
    ):
        raise BadCall(
            "A search cannot have {word}. Write conditions like Modality=CT,MR Modality!=US KVP=80..120, "
            "or put the word in quotes.",
            word=repr(word[:64]),
        )
    return _Term(word)


def _joined(terms: list[_Term]) -> list[_Term]:
    """Drops each `and`, and makes one list of the values around each `or`."""
    result: list[_Term] = []
    rest = terms[::-1]
    while rest:
        term = rest.pop()
        word = "" if term.key else term.value.lower()
        is_between = bool(result and rest and result[-1].key and rest[-1].key)
        if word in _OR or (word in _OR_ABROAD and is_between):
            result.append(_either(result.pop() if result else term, rest.pop() if rest else term))
        elif not (word in _AND or (word in _AND_ABROAD and is_between)):
            result.append(term)
    return result


def _either(first: _Term, second: _Term) -> _Term:
    if not first.key and first.value.upper() in typed.MODALITIES:
        first = _Term(first.value, "Modality", "=")
    is_code = first.key.lower().startswith("modalit") and second.value.upper() in typed.MODALITIES
    same_key = (second.key.lower(), second.operator) == (first.key.lower(), "=")
    values = _unquoted(first.value), _unquoted(second.value)
    if first.operator != "=" or not (same_key or (is_code and not second.key)) or not all(values):
        raise BadCall(
            "`or` joins values of one attribute only, as in Modality=CT or Modality=MR. Make two searches."
        )
    return first._replace(value="\\".join(values))


def _condition(term: _Term, private: PrivateNames) -> Condition:
    path, value = parse_path(term.key, private), _unquoted(term.value)
    if not term.value:
        raise BadCall(
            'Give a value after {key}{operator}, or {key}=* for any and {key}="" for none.',
            key=term.key,
            operator=term.operator,
        )
    if path[-1].vr in value_matching.FRACTION_VRS and re.fullmatch(r"[0-9]{2,},[0-9]{2,}", value):
        # 2,5 and 0,625 have a decimal comma, while 80,120 could as well be a list.
        raise BadCall(
            "{value} can be read in two ways. Write {number}, or {both} for both values.",
            value=value,
            number=value.replace(",", "."),
            both=value.replace(",", "\\"),
        )
    if path[-1].name == "PatientSex":
        value = typed.sex(value) or value
    if path[-1].vr in ("PN", "CS", "UI"):  # these never contain a %, so it is SQL's wildcard
        value = value.replace("%", "*")
    return Condition(path, term.operator, value or EMPTY, loose=True)


def _unquoted(text: str) -> str:
    if text.startswith('"') and (len(text) < 2 or not text.endswith('"')):
        raise BadCall('A quotation in the search is not closed. Add the second ".')
    return text[1:-1].strip() if len(text) > 1 and text[0] == text[-1] and text[0] in "\"'" else text


def _phrase(text: str) -> Phrase | None:
    patterns = [word for word in values.WORD_PATTERN.findall(fold(text)) if word.strip("*?")]
    if not patterns:
        return None
    vrs = []
    if re.fullmatch(r"[0-9.]+\*?", text):
        vrs.append("UI")
    if typed.number(text) is not None:
        vrs += values.NUMBER_VRS
    if len(typed.moment_digits("DA", text) or "") == 8:
        vrs += ["DA", "DT"]
    whole = {vr: found for vr in vrs if (found := value_matching.equal(vr, text, False, False))}
    return Phrase(patterns, whole, [value_matching.wildcard(pattern) for pattern in patterns])
