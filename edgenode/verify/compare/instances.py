"""Compares two copies of one instance."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import BinaryIO

import msgspec

from edgenode.dicom import part10, streams
from edgenode.dicom.header import read_header
from edgenode.dicom.image import Image
from edgenode.dicom.layout import Undecodable
from edgenode.dicom.scanner import PIXEL_TAGS, Scanner
from edgenode.model.errors import BadDicom
from edgenode.model.message import message
from edgenode.verify.compare import elements, pixels, rules, tree
from edgenode.verify.compare.expected import Expected
from edgenode.verify.compare.findings import Finding

MAX_FINDINGS = 1000
_PHOTOMETRIC, _PLANAR = 0x00280004, 0x00280006
_OFFSET_TABLES = (0x7FE00001, 0x7FE00002, 0x7FE00003)
_LOSSY_FLAG = 0x00282110


@dataclass(frozen=True)
class Outcome:
    differences: list[Finding]
    violations: list[Finding]
    expected: int = 0


class _Unreadable(Exception):
    pass


class _Copy:
    def __init__(self, archive: str, file: BinaryIO) -> None:
        try:
            located = part10.locate(file)
            stream = streams.tail(file, located.offset)
            self.header = read_header(stream, located.syntax)
            self.scanner = Scanner(stream, self.header.syntax)
            self.top = tree.top(self.scanner)
            self.violations = list(islice(rules.violations(self.top), MAX_FINDINGS))
        except BadDicom as error:
            raise _Unreadable(archive, error.message) from None
        self.pixels = next((self.top[tag] for tag in PIXEL_TAGS if tag in self.top), None)

    def image(self) -> Image:
        return Image(self.scanner, self.header.syntax, self.header.json)


def compare(names: tuple[str, str], files: tuple[Path, Path], expected: Expected) -> Outcome:
    """Compares two Part 10 files, which came from the archives called `names`."""
    with files[0].open("rb") as left_file, files[1].open("rb") as right_file:
        try:
            left, right = _Copy(names[0], left_file), _Copy(names[1], right_file)
        except _Unreadable as error:
            return Outcome([Finding(kind="unchecked", archive=error.args[0], message=error.args[1])], [])
        differences: list[Finding] = []
        harmless = unlisted = 0
        for path, finding in elements.differences(left.top, right.top):
            if _follows_from_syntax(path[0], left, right):
                continue
            if expected(path):
                harmless += 1
            elif len(differences) < MAX_FINDINGS:
                differences.append(finding)
            else:
                unlisted += 1
        if unlisted:
            differences.append(
                Finding(kind="unchecked", message=message("{count} more elements differ", count=unlisted))
            )
        differences += _pixel_differences(left, right)
        return Outcome(differences, _violations(names, left.violations, right.violations), harmless)


def _follows_from_syntax(tag: int, left: _Copy, right: _Copy) -> bool:
    """Whether an attribute differs only because the transfer syntaxes do. The pixels are compared decoded."""
    if tag in _OFFSET_TABLES:
        return True
    if left.header.syntax == right.header.syntax:
        return False
    if tag == _LOSSY_FLAG:
        return all(tag not in copy.top or copy.top[tag].text() == "00" for copy in (left, right))
    try:
        return tag == _PLANAR or (
            tag == _PHOTOMETRIC and left.image().photometric == right.image().photometric
        )
    except Undecodable:
        return False


def _pixel_differences(left: _Copy, right: _Copy) -> Iterator[Finding]:
    if not (left.pixels and right.pixels):
        return
    if left.header.syntax == right.header.syntax and left.pixels.digest() == right.pixels.digest():
        return
    try:
        yield from pixels.differences(left.image(), right.image())
    except BadDicom as error:
        if left.pixels.digest() != right.pixels.digest():
            yield Finding(
                kind="pixels",
                message=message("the pixel data differs, and cannot be decoded: {error}", error=error),
            )


def _violations(names: tuple[str, str], left: list[Finding], right: list[Finding]) -> list[Finding]:
    shared = {(f.tag, f.detail) for f in left} & {(f.tag, f.detail) for f in right}
    return [f for f in left if (f.tag, f.detail) in shared] + [
        msgspec.structs.replace(finding, archive=name)
        for name, findings in zip(names, (left, right), strict=True)
        for finding in findings
        if (finding.tag, finding.detail) not in shared
    ]
