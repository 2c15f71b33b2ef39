"""De-identifies one file in memory, and asks dciodvfy about the result."""

import io
import re
import subprocess

import pydicom

from edgenode.deid import profile as profiles
from edgenode.deid.instance import Recipe, Source, deidentify
from edgenode.dicom import part10, streams
from edgenode.dicom.header import read_header
from tests.support import needs, samples

KEY = bytes(range(32))


def source_of(original):
    stream = io.BytesIO(samples.part10(original))
    located = part10.locate(stream)
    data_set = streams.tail(stream, located.offset)
    header = read_header(data_set, located.syntax)
    return Source(data_set, header.syntax, header.json)


def copy_bytes(original, profile="default", *, key=KEY, site="clinic-a", **recipe):
    """The copy as a Part 10 file. `profile` is a shipped one's name, or a Profile."""
    profile = profiles.load(profile) if isinstance(profile, str) else profile
    made = deidentify(source_of(original), Recipe(profile, key, site, **recipe))
    sop_class, sop_uid = (made.tree[tag].text if tag in made.tree else "" for tag in (0x80016, 0x80018))
    return part10.file_meta(sop_class, sop_uid, made.syntax) + b"".join(made.pieces)


def copy_of(original, profile="default", **recipe):
    return pydicom.dcmread(io.BytesIO(copy_bytes(original, profile, **recipe)))


def with_options(*options, **fields):
    return profiles.Profile(options=frozenset(options), **{k: frozenset(v) for k, v in fields.items()})


def errors_of(data, folder):
    """dciodvfy's errors, without the values that they quote."""
    path = folder / "checked.dcm"
    path.write_bytes(data)
    report = subprocess.run([needs.program("dciodvfy"), path], capture_output=True, check=False).stderr
    lines = report.decode("latin-1").splitlines()
    return {re.sub(r"= <.*>|\d+(\.\d+){2,}", "", line) for line in lines if "Error - " in line}
