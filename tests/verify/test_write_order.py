"""kill -9 leaves the page cache; a power cut does not. So this reads the nodes' system calls, and checks that
nothing is ever named, recorded, acknowledged or deleted on the strength of bytes that may not be on disk.
"""

import os
import re
import sys
from collections import Counter, defaultdict

import psutil
import pytest

from tests.support import needs, samples, wait
from tests.support.nodes import Network

CALLS = (
    "write,pwrite64,fsync,fdatasync,sendto,sendmsg,"
    "?link,linkat,?rename,?renameat,renameat2,?unlink,unlinkat,?mkdir,mkdirat"
)
OBJECT = re.compile(r".*/objects/../[0-9a-f]{64}(\.pack)?")
# The Command Field of a C-STORE response, as strace spells it.
STORE_RESPONSE = r"\0\0\0\1\2\0\0\0\1\200"
COUNT = 4


def calls(trace):
    """Each call that succeeded, at the moment it returned: thread, name, open file, named paths, and text."""
    begun = {}
    for line in trace.splitlines():
        thread, text = line.split(maxsplit=1)
        if text.endswith("<unfinished ...>"):
            begun[thread] = text
            continue
        if text.startswith("<..."):
            text = begun.pop(thread, "") + text
        if (found := re.match(r"(\w+)\((?:\d+<([^>]*)>)?", text)) and re.search(r"= \d+$", text):
            yield (
                thread,
                found[1].removesuffix("at2").removesuffix("at"),
                found[2],
                re.findall(r'"(/[^"]*)"', text),
                text,
            )


def judge(trace):
    """The faults of order, and how often each rule was put to the test."""
    unsynced = {}  # A file's bytes, or a folder's names: who changed them last.
    needed = defaultdict(set)  # By thread, what it has stored since it last acknowledged.
    new_names = defaultdict(set)  # By folder, the objects that any thread has named since it was synced.
    faults, seen = [], Counter()

    def require(rule, paths):
        seen[rule] += 1
        faults.extend(f"{rule} while {path} is not synced" for path in paths)

    for thread, call, file, paths, text in calls(trace):
        own = [path for path, writer in unsynced.items() if writer == thread]
        if call in ("write", "pwrite64"):
            if file.endswith("/catalog.sqlite-wal"):
                require("a document is recorded", [path for path in own if "/objects" in path])
                needed[thread].add("document")
            unsynced[file] = thread
        elif call in ("fsync", "fdatasync"):
            unsynced.pop(file, None)
            new_names.pop(file, None)
        elif call in ("link", "rename") and OBJECT.fullmatch(paths[1]):
            require("an object gets its name", unsynced.keys() & {paths[0]})
            unsynced[os.path.dirname(paths[1])] = thread
            new_names[os.path.dirname(paths[1])].add(paths[1])
            needed[thread].add("object")
        elif call == "mkdir" and "/objects/" in paths[0]:
            unsynced[os.path.dirname(paths[0])] = thread
        elif call == "unlink" and paths and OBJECT.fullmatch(paths[0]):
            packed = new_names[os.path.dirname(paths[0])] & {f"{paths[0]}.pack"}
            require("a raw copy is deleted", [*packed, *(path for path in own if "/objects" in path)])
        elif call.startswith("send") and STORE_RESPONSE in text:
            require(
                "a store is acknowledged", [p for p in own if "/objects" in p or "/catalog.sqlite-wal" in p]
            )
            faults += [
                f"a store is acknowledged with no {part}"
                for part in {"object", "document"} - needed.pop(thread, set())
            ]
    return faults, seen


@pytest.fixture(scope="module")
def traces(tmp_path_factory):
    """Of a clinic that is sent a study and packs it, and of the hub that gets it."""
    with Network(tmp_path_factory.mktemp("traced")) as network:
        return trace(network)


def trace(network):
    strace, nodes = needs.program("strace"), {}
    for name, role in (("hub", "regional"), ("clinic", "clinic")):
        settings = {"packing": {"keep_raw_seconds": 0}}
        nodes[name] = network.node(name, role, start=False, couchdb=False, settings=settings)
    hub, clinic = nodes.values()
    for node in nodes.values():
        options = [
            "-f",
            "--seccomp-bpf",
            "-y",
            "-s",
            "200",
            "-e",
            f"trace={CALLS}",
            "-o",
            f"{node.folder}.trace",
        ]
        plain, node.program = node.program, [strace, *options, sys.executable, "-m", "edgenode"]
        node.start(ready=False).program = plain
    try:
        hub.wait_until_ready(), clinic.wait_until_ready()
        clinic.join(hub)
        study = samples.study(COUNT, rows=64)
        clinic.store(study)
        hub.wait_until_holds(COUNT)
        raw = [clinic.folder / "objects" / digest[:2] / digest for digest in samples.digests(study)]
        wait.until(lambda: not any(path.exists() for path in raw), "the raw copies have gone")
    finally:
        for node in nodes.values():
            for traced in psutil.Process(node.process.pid).children():
                traced.terminate()
            node.process.wait(60)
    return {name: node.folder.with_suffix(".trace").read_text() for name, node in nodes.items()}


def test_a_clinic_acknowledges_and_deletes_only_on_the_strength_of_what_is_on_disk(traces):
    faults, seen = judge(traces["clinic"])
    assert faults == []
    assert seen["a store is acknowledged"] == COUNT
    assert seen["a raw copy is deleted"] >= COUNT


def test_a_hub_writes_a_receipt_only_for_what_is_on_disk(traces):
    faults, seen = judge(traces["hub"])
    assert faults == []
    assert seen["an object gets its name"] >= COUNT
    assert seen["a document is recorded"]


@pytest.mark.parametrize(
    ("unsynced", "rule"),
    [
        ("/incoming/", "an object gets its name"),
        ("/objects/", "a document is recorded"),
        ("/objects/", "a raw copy is deleted"),
        ("/catalog.sqlite-wal", "a store is acknowledged"),
    ],
)
def test_a_missing_fsync_would_be_noticed(traces, unsynced, rule):
    lines = [line for line in traces["clinic"].splitlines() if not ("sync(" in line and unsynced in line)]
    assert any(fault.startswith(rule) for fault in judge("\n".join(lines))[0])
