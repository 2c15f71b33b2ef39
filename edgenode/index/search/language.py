"""The search language: `KVP<90 StudyDate=2024 "left lung" nod*`."""

import re
from collections.abc import Callable
from dataclasses import dataclass

from edgenode.index.search import value_matching, values
from edgenode.index.search.keys import NO_NAMES, PrivateNames, parse_path
from edgenode.index.search.matching import EMPTY, MAX_CONDITIONS, Condition
from edgenode.index.search.value_matching import Comparison
from edgenode.model.canonical import Json
from edgenode.model.errors import BadCall
from edgenode.model.names import fold

MAX_SEARCH_CHARS = 4_000

_KEY = r"(?:\w+|\(?[0-9A-Fa-f]{4}, ?[0-9A-Fa-f]{4}\)?)"
_QUOTED = r'"[^"]*"|(?<!\w)\'[^\']*\'(?!\S)'
_TERM = re.compile(
    rf"(?P<key>{_KEY}(?:\.{_KEY})*)\s*(?P<operator><=|>=|!=|==?|<|>)(?:\s*(?!{_KEY}[<>=!])(?=\S))?"
    rf"(?P<value>{_QUOTED}|\S*)|(?P<words>{_QUOTED}|\S+)",
    re.ASCII,
)
_SMART_QUOTES = str.maketrans("“”„«»\u00a0\u3000", '"""""  ')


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
    for term in _TERM.finditer(text.translate(_SMART_QUOTES)):
        if term["key"]:
            conditions.append(_condition(term["key"], term["operator"], term["value"], private))
        elif term["words"] in ("OR", "NOT"):
            raise BadCall(
                "All the terms of a search must hold. Write Modality=CT\\MR or Modality!=CT instead."
            )
        elif term["words"] != "AND" and (phrase := _phrase(_unquoted(term["words"]))):
            phrases.append(phrase)
    if len(conditions) + sum(len(phrase.patterns) for phrase in phrases) > MAX_CONDITIONS:
        raise BadCall("A search may have {limit} conditions and words. Use fewer.", limit=MAX_CONDITIONS)
    if text.strip(" \t\r\n*") and not conditions and not phrases:
        raise BadCall("The search has no word and no condition. Try a name, or one such as KVP<90.")
    return conditions, phrases


def _condition(key: str, operator: str, value: str, private: PrivateNames) -> Condition:
    path = parse_path(key, private)
    if not value:
        raise BadCall(
            'Give a value after {key}{operator}, or {key}=* for any and {key}="" for none.',
            key=key,
            operator=operator,
        )
    return Condition(path, "=" if operator == "==" else operator, _unquoted(value) or EMPTY, loose=True)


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
    if values.number(text) is not None:
        vrs += values.NUMBER_VRS
    if len(values.moment_digits("DA", text) or "") == 8:
        vrs += ["DA", "DT"]
    whole = {vr: found for vr in vrs if (found := value_matching.equal(vr, text, False, False))}
    return Phrase(patterns, whole, [value_matching.wildcard(pattern) for pattern in patterns])
