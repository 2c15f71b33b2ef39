"""Compares one value with what was asked, and says where in the index such values lie.

A comparison is built for the VR that a value was stored with, since that of a private tag is not known
beforehand. Its `spans` must cover the `terms` of every value that it accepts, and may cover more.
"""

import fnmatch
import re
import struct
from collections.abc import Callable
from typing import Any, NamedTuple

from edgenode.index.search import values
from edgenode.index.search.values import NUMBER_VRS, Term
from edgenode.model import typed
from edgenode.model.names import fold

MAX_TERM_CHARS = 64
LARGEST = 1e308
LAST_CHAR = "\U0010ffff"
_ONE_VALUE_VRS = ("LT", "ST", "UR", "UT")
FRACTION_VRS = ("DS", "FL", "FD")
_MAX_NAME_WORDS = 6


class Span(NamedTuple):
    """Terms from `low` to `high`, both included, that fit `glob`. Numbers sort before text."""

    low: Term
    high: Term
    glob: str = ""


class Comparison(NamedTuple):
    accepts: Callable[[Any], bool]
    spans: list[Span]


EVERYTHING = Span(-LARGEST, LAST_CHAR)
NOTHING = Comparison(lambda value: False, [])


def terms(vr: str, value: Any, private: bool) -> list[Term]:
    """What the index holds for a value."""
    if vr in NUMBER_VRS and (number := typed.number(value)) is not None:
        return [number]
    if vr in typed.MOMENT_VRS:
        return [typed.moment(vr, value)]
    if vr == "PN":
        return [group[:MAX_TERM_CHARS] for group in values.name_groups(value)]
    text = fold(str(value))[:MAX_TERM_CHARS]
    if (private or vr == "AS") and (number := typed.number(value, vr)) is not None:
        return [text, number]
    return [text]


def equal(vr: str, wanted: str, private: bool, loose: bool) -> Comparison | None:
    """Single value, wildcard, range and list matching; None if `wanted` cannot be meant for this VR.

    `loose` is for people: no text has case or accents, and numbers have ranges.
    """
    options = _typed_options(vr, wanted) if loose else _options(vr, wanted)
    if not options and wanted.strip("\\ \0"):
        return None
    if vr == "UI" and "*" not in wanted and "?" not in wanted:
        return Comparison(set(options).__contains__, [text_span(fold(uid)) for uid in options])
    found = [_equal_to_one(vr, option, private, loose) for option in options]
    usable = [comparison for comparison in found if comparison]
    return _either(usable) if len(usable) == len(found) else None


def ordered(vr: str, operator: str, wanted: str, private: bool) -> Comparison | None:
    """The comparison for `<`, `<=`, `>` or `>=`. A partial date stands for its whole period."""
    form: Callable[[Any], Any]
    first: Term
    last: Term
    if vr in typed.MOMENT_VRS:
        if not (period := _period(vr, wanted)):
            return None
        (first, last), form = period, lambda value: typed.moment(vr, value) or None
    elif (number := _wanted_number(vr, wanted)) is not None and (private or vr in NUMBER_VRS or vr == "AS"):
        first, last, form = number, number, lambda value: typed.number(value, vr)
    elif vr in NUMBER_VRS or vr == "AS":
        return None
    else:
        first = last = fold(wanted)
        form = lambda value: values.name_groups(value)[0] if vr == "PN" else fold(str(value))  # noqa: E731
    holds: Callable[[Any], bool] = {
        "<": lambda term: term < first,
        "<=": lambda term: term <= last,
        ">": lambda term: term > last,
        ">=": lambda term: term >= first,
    }[operator]
    if isinstance(first, str):
        span = Span("", last) if "<" in operator else Span(first[:MAX_TERM_CHARS], LAST_CHAR)
    else:
        span = Span(-LARGEST, last) if "<" in operator else Span(first, LARGEST)
    return Comparison(lambda value: (term := form(value)) is not None and holds(term), [span])


def moment_range(vr: str, wanted: str) -> tuple[str, str] | None:
    """The first and last moment of a date or time, or of a range of them, open at either end."""
    if period := _period(vr, wanted):
        return period
    for before, after in typed.range_ends(wanted):
        start, end = (_period(vr, half) if half else ("0", "9" * 21) for half in (before, after))
        if start and end:
            return start[0], end[1]
    return None


def wildcard(pattern: str) -> Callable[[str], object]:
    if "*" not in pattern and "?" not in pattern:
        return pattern.__eq__
    # fnmatch writes patterns that never backtrack, however many stars they have.
    return re.compile(fnmatch.translate(pattern.replace("[", "[[]"))).match


def text_span(pattern: str) -> Span:
    prefix = re.split(r"[*?]", pattern, maxsplit=1)[0]
    start = prefix[:MAX_TERM_CHARS]
    if prefix == pattern:
        return Span(start, start)
    # Folding changes lengths, so in the index a "?" may stand for any number of characters.
    return Span(start, start + LAST_CHAR, re.sub(r"[*?]+", "*", pattern).replace("[", "[[]"))


def _options(vr: str, wanted: str) -> list[str]:
    """The values of a list, as DICOM separates them."""
    options = [wanted] if vr in _ONE_VALUE_VRS else re.split(r"[\\,]" if vr == "UI" else r"\\", wanted)
    return [stripped for option in options if (stripped := option.strip(" \0"))]


def _typed_options(vr: str, wanted: str) -> list[str]:
    """The values of a list, as people separate them. Where a comma may be part of a value, both count."""
    options = _options(vr, wanted)
    parts = [part.strip() for option in options for part in re.split("[,;|]", option) if part.strip()]
    if vr == "CS":
        return list(dict.fromkeys([*options, *typed.codes(wanted)]))
    if vr == "PN":
        return [spelling for option in options for spelling in _name_spellings(option)]
    if vr in FRACTION_VRS and all(_numbers(vr, option, True) for option in options):
        return options
    if vr in NUMBER_VRS or vr in typed.MOMENT_VRS or vr == "AS":
        return parts
    return options if vr in _ONE_VALUE_VRS else list(dict.fromkeys([*options, *parts]))


def _name_spellings(name: str) -> list[str]:
    """`Silva, Maria` and `Silva Maria` find Silva^Maria, and `Silva` finds the whole family."""
    if "^" in name or "=" in name:
        return [name]
    if "," in name:
        return [name, name.replace(",", "^", 1) + "^*"]
    words = name.split()[:_MAX_NAME_WORDS]
    halves = [(" ".join(words[:cut]), " ".join(words[cut:])) for cut in range(1, len(words))]
    return [f"{name}^*", *(f"{a}^{b}^*" for one, other in halves for a, b in ((one, other), (other, one)))]


def _equal_to_one(vr: str, wanted: str, private: bool, loose: bool) -> Comparison | None:
    is_pattern = "*" in wanted or "?" in wanted
    if vr == "PN":
        return _name(wanted)
    if vr in typed.MOMENT_VRS and not is_pattern:
        if not (period := moment_range(vr, wanted)):
            return None
        first, last = period
        if loose and (first > last or _is_impossible_day(vr, wanted)):
            return None
        return Comparison(lambda value: first <= typed.moment(vr, value) <= last, [Span(first, last)])
    if vr in typed.MOMENT_VRS or vr in NUMBER_VRS:
        if not is_pattern:
            return _numbers(vr, wanted, loose)
        fits = wildcard(wanted)
        return Comparison(lambda value: bool(fits(str(value))), [EVERYTHING])
    form: Callable[[str], str] = fold if loose else str
    fits = wildcard(form(wanted))
    as_text = Comparison(lambda value: bool(fits(form(str(value)))), [text_span(fold(wanted))])
    numeric = (private and (loose or vr == "UN")) or (vr == "AS" and loose)
    return _either([as_text, (numeric and _numbers(vr, wanted, loose)) or NOTHING])


def _is_impossible_day(vr: str, wanted: str) -> bool:
    return vr == "DA" and len(typed.moment_digits(vr, wanted) or "") == 8 and not typed.day(wanted)


def _numbers(vr: str, wanted: str, ranges: bool) -> Comparison | None:
    single = [] if ranges and ".." in wanted else [(wanted, wanted)]
    for before, after in single + (typed.range_ends(wanted) if ranges else []):
        low = _wanted_number(vr, before) if before else -LARGEST
        high = _wanted_number(vr, after) if after else LARGEST
        if low is not None and high is not None:
            break
    else:
        return None
    if low > high:
        return None
    return Comparison(
        lambda value: (number := typed.number(value, vr)) is not None and low <= number <= high,
        [Span(low, high)],
    )


def _wanted_number(vr: str, wanted: str) -> float | None:
    number = typed.number(wanted, vr)
    if vr == "FL" and number is not None and abs(number) < 1e38:
        # The stored number was rounded to single precision, so 0.1 must be too.
        return float(struct.unpack("<f", struct.pack("<f", number))[0])
    return number


def _name(wanted: str) -> Comparison:
    """The comparison for a person's name. Without `=` it may match any script's group."""
    groups = [_name_patterns(group) for group in values.name_groups(wanted)]
    tests = {at: [wildcard(pattern) for pattern in group] for at, group in enumerate(groups) if group[0]}
    if not tests:
        return Comparison(lambda value: True, [EVERYTHING])

    def accepts(value: Any) -> bool:
        stored = values.name_groups(value)
        if len(groups) == 1:
            return any(test(group) for group in stored for test in tests[0])
        return all(at < len(stored) and any(test(stored[at]) for test in tests[at]) for at in tests)

    return Comparison(accepts, [text_span(pattern) for pattern in groups[min(tests)]])


def _name_patterns(pattern: str) -> list[str]:
    """The patterns for a name. `Doe^*` also finds `Doe`, whose empty components were left out."""
    patterns = [pattern]
    while patterns[-1].endswith("^*") and len(patterns) < 5:
        patterns.append(patterns[-1][:-2].rstrip("^"))
    return patterns


def _period(vr: str, wanted: str) -> tuple[str, str] | None:
    digits = typed.moment_digits(vr, wanted)
    return (typed.moment(vr, wanted), digits.ljust(len(typed.MOMENT_VRS[vr]), "9")) if digits else None


def _either(comparisons: list[Comparison]) -> Comparison:
    comparisons = [comparison for comparison in comparisons if comparison is not NOTHING]
    if len(comparisons) == 1:
        return comparisons[0]
    return Comparison(
        lambda value: any(comparison.accepts(value) for comparison in comparisons),
        [span for comparison in comparisons for span in comparison.spans],
    )
