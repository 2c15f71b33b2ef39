"""Runs the demo, and shows its progress on the terminal."""

import signal
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path

from rich.console import Console
from rich.live import Live
from rich.progress_bar import ProgressBar
from rich.table import Table

from edgenode.deid.project import ledger
from edgenode.demo import network, proof, story, studies
from edgenode.demo.network import Network
from edgenode.demo.studies import Sample
from edgenode.model.amounts import size_text
from edgenode.sync.status import status

_DEADLINE_SECONDS = 240
_LOOK_SECONDS = 0.25


def run(*, check: bool) -> bool:
    """Runs the demo. Returns whether every node ended up with exactly what it should."""
    console = Console(highlight=False, soft_wrap=True)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    console.print("Starting a clinic, a regional hub, a national hub, a reader and a research node...")
    with tempfile.TemporaryDirectory(prefix="edgenode-demo-") as name, network.running(Path(name)) as net:
        _introduce(console, net)
        clinic = net.nodes["clinic"]
        net.link.down()
        samples = studies.write_samples(Path(name) / "scanner", story.order_x_ray(clinic))
        console.print("\nThe clinic's record system has ordered an urgent chest X-ray, by HL7.")
        studies.send(samples, clinic.aet, clinic.dicom_port)
        size = size_text(sum(sample.path.stat().st_size for sample in samples))
        console.print(f"With its link down, the clinic took {len(samples)} studies ({size}) by C-STORE.")
        console.print(
            f"The link is back: {size_text(network.LINK_RATE)}/s, {network.LINK_RTT * 1000:.0f} ms round "
            f"trip, and cut after every {size_text(network.CUT_EVERY)}.\n"
        )
        net.link.up()
        began, x_ray = time.monotonic(), next(one for one in samples if studies.CHEST_ID in one.identifiers)
        for step in story.follow(net, x_ray, samples):
            console.print(f"{time.monotonic() - began:4.0f} s  {step}")
        released = _watch(console, net, samples)
        console.print(f"\n{size_text(net.link.bytes_total)} crossed the link, through {net.link.cuts} cuts.")
        findings = list(proof.prove(net, samples, released, Path(name)))
        for finding in findings:
            verdict = "[green]ok[/]    " if finding.holds else "[red]FAILED[/]"
            console.print(f"{verdict} {finding.node} {finding.claim}")
        if not check:
            _stay(console, net)
    return all(finding.holds for finding in findings)


def _introduce(console: Console, net: Network) -> None:
    console.print()
    for node in net.nodes.values():
        console.print(f"[bold]{node.name:9}[/]{node.url}   DICOM {node.aet} at 127.0.0.1:{node.dicom_port}")
        console.print(" " * 9 + "   ".join(f"{user} / {password}" for user, password in node.logins.items()))


def _watch(console: Console, net: Network, samples: Sequence[Sample]) -> int:
    """Shows progress until all has arrived, and returns the number of copies released for research."""
    deadline, said = time.monotonic() + _DEADLINE_SECONDS, ""
    goals = {name: len(digests) for name, digests in proof.expected(samples).items()}
    with Live(console=console, auto_refresh=False) as live:
        while True:
            project = ledger.counts(net.nodes["regional"].local, network.PROJECT)
            goals["research"] = project.released
            reports = {name: status(node.local) for name, node in net.nodes.items()}
            held = {name: report["instances"]["held"] for name, report in reports.items()}
            table = Table.grid(padding=(0, 2))
            for name, report in reports.items():
                bar = ProgressBar(max(goals[name], 1), held[name], width=24)
                owed = sum(link["send"]["bytes"] for link in report["links"] if link["side"] == "parent")
                note = f"{size_text(owed)} to send up" if owed else ""
                table.add_row(name, bar, f"{held[name]} of {goals[name]} held", note)
            live.update(table, refresh=True)
            if not console.is_terminal and said != (now := ", ".join(f"{n} {held[n]}" for n in held)):
                console.print(f"held: {(said := now)}")
            is_done = all(held[name] >= goal for name, goal in goals.items())
            is_decided = project.released + project.withheld >= len(samples)
            if (is_done and is_decided) or time.monotonic() > deadline:
                return project.released
            time.sleep(_LOOK_SECONDS)


def _stay(console: Console, net: Network) -> None:
    clinic = net.nodes["clinic"]
    console.print(
        f"\nThe network stays up until Ctrl-C, and is then deleted. Open {clinic.url}, or send your files:\n"
        f"  storescu -aec {clinic.aet} 127.0.0.1 {clinic.dicom_port} FILE...\n"
        f"  edgenode --dir {clinic.local.folder} import FOLDER\n"
        f"The reader gets the studies that {network.PHYSICIAN} referred."
    )
    try:
        while True:
            signal.pause()
    except KeyboardInterrupt:
        console.print("\nStopping.")
