"""Checks the demo's outcome from the outside: it exports every node, and hashes what comes out."""

import subprocess
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from edgenode.demo.network import DemoNode, Network, command
from edgenode.demo.studies import Sample, digest_of_file


@dataclass(frozen=True)
class Finding:
    node: str
    claim: str
    holds: bool


def expected(samples: Sequence[Sample]) -> dict[str, set[str]]:
    """The digests that each clinical node should hold."""
    everything = {sample.digest for sample in samples}
    referred = {sample.digest for sample in samples if sample.is_for_reader}
    return {"clinic": everything, "regional": everything, "national": everything, "reader": referred}


def prove(network: Network, samples: Sequence[Sample], released: int, scratch: Path) -> Iterator[Finding]:
    exports = {name: scratch / f"export-{name}" for name in network.nodes}
    running = [_export(network.nodes[name], folder) for name, folder in exports.items()]
    for process in running:
        process.wait()
    files = {name: sorted(folder.rglob("*.dcm")) for name, folder in exports.items()}

    for name, digests in expected(samples).items():
        whose = "all {} instances" if len(digests) == len(samples) else "the {} of its physician's patients"
        claim = f"holds exactly {whose.format(len(digests))}, byte for byte"
        yield Finding(name, claim, sorted(map(digest_of_file, files[name])) == sorted(digests))

    copies, folder = files["research"], network.nodes["research"].local.folder
    yield Finding("research", f"holds the {released} de-identified copies", 0 < len(copies) == released)
    words = [word.encode() for sample in samples for word in (sample.digest, *sample.identifiers)]
    contents = (_read(path) for path in (*copies, *folder.rglob("*")))
    leaks = any(word in content for content in contents for word in words)
    yield Finding("research", "has no name, ID, UID or digest of the originals in any file", not leaks)


def _export(node: DemoNode, folder: Path) -> subprocess.Popen[bytes]:
    return subprocess.Popen(
        command(node, "export", str(folder)), stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
    )


def _read(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except (IsADirectoryError, FileNotFoundError):  # the node is running, and its temporary files come and go
        return b""
