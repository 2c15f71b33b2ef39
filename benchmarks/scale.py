"""One hub with 36 and with 360 clinics: what they cost when idle, and when all come back with a backlog.

The hub is a real node. Each clinic is a real folder with the real sync client, many to a process.

    python -m benchmarks.scale [CLINICS...]
"""

import asyncio
import contextlib
import io
import multiprocessing
import resource
import statistics
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import psutil

from benchmarks.common import figure, peak_memory, run
from edgenode.archive import ingest
from edgenode.archive.indexer import run_indexers
from edgenode.archive.local_node import LocalNode
from edgenode.runtime.events import EventBus
from edgenode.sync.activity import Activity
from edgenode.sync.link import Link
from edgenode.sync.messages import POLL_SECONDS
from edgenode.sync.policy import Policy
from edgenode.sync.trust import invitations, join, peers
from tests.support import inside, samples, wait
from tests.support.nodes import Network

PROCESSES = 2
ROUTINE_IMAGES = 10
URGENT_EVERY = 6
ROWS = 256
IDLE_SECONDS = 2 * POLL_SECONDS
PATIENCE_SECONDS = 1200
SOURCE = ingest.Source("import")


def main(scratch):
    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
    sizes = [int(word) for word in sys.argv[1:]] or [36, 360]
    results = [measure(scratch / str(count), count) for count in sizes]
    if len(results) > 1:
        print(f"\nFrom {sizes[0]} to {sizes[-1]} clinics")
        for name in results[0]:
            figure(
                f"growth of {name}",
                results[-1][name] / results[0][name],
                "times",
                at_most=sizes[-1] / sizes[0],
            )


def measure(folder, count):
    print(f"\n{count} clinics", flush=True)
    with Network(folder) as network, contextlib.ExitStack() as stack:
        hub = network.node("hub", "regional")
        with LocalNode(hub.folder) as local:
            invited = {n: invitations.invite(local, f"clinic-{n}", peers.Scope()) for n in range(count)}
        shares = [{n: invited[n] for n in range(first, count, PROCESSES)} for first in range(PROCESSES)]
        pipes = [stack.enter_context(host(folder, share)) for share in shares]
        sent = {digest for pipe in pipes for digest in pipe.recv()}

        process = psutil.Process(hub.process.pid)
        before, start = cpu_seconds(process), time.monotonic()
        for pipe in pipes:
            pipe.send(start)
        clinics = [clinic for pipe in pipes for clinic in pipe.recv()]
        busy, took = cpu_seconds(process) - before, max(clinic["done"] for clinic in clinics)
        missing, ahead = len(sent - inside.held(hub)), share_before_last_urgent(hub)

        wait.until(lambda: process.cpu_percent(5) < 15 and not process.children(), timeout=PATIENCE_SECONDS)
        before = cpu_seconds(process)
        time.sleep(IDLE_SECONDS)
        idle = 100 * (cpu_seconds(process) - before) / IDLE_SECONDS
        resident, up = process.memory_info().rss, sum(link["up"] for link in hub.status()["links"])
        peak = peak_memory(process.pid)

    urgent = [clinic for clinic in clinics if "urgent" in clinic]
    figure("images in the backlog", len(sent))
    figure("images missing at the hub", missing, at_most=0)
    figure("links up while idle", up, at_least=count)
    figure("until the last clinic was done", took, "s")
    figure("until the median clinic was done", statistics.median(c["done"] for c in clinics), "s")
    figure("until the last clinic had its first receipt", max(c["first"] for c in clinics), "s")
    figure("until the median urgent study was confirmed", statistics.median(c["urgent"] for c in urgent), "s")
    figure("urgent studies confirmed after their clinic's others", sum(c["late"] for c in urgent), at_most=0)
    figure("routine studies stored before the last urgent one", 100 * ahead, "%", at_most=50)
    figure("hub's CPU for each image", 1000 * busy / len(sent), "ms")
    figure("hub's peak memory", peak / 1e6, "MB")
    figure("hub's memory when idle", resident / 1e6, "MB")
    figure("hub's CPU when idle", idle, "% of a core")
    return {"CPU for the backlog": busy, "CPU when idle": idle, "peak memory": peak}


def share_before_last_urgent(hub):
    """By the order of the hub's receipts. A hub that shared its time evenly would give nearly all."""
    sql = """SELECT urgent, max(row) FROM documents JOIN studies s ON s.id = study
             WHERE kind = 'receipt' GROUP BY study"""
    with LocalNode(hub.folder) as local:
        ends = local.archive.index._db.rows(sql)
    last = max(row for urgent, row in ends if urgent)
    return statistics.mean(row < last for urgent, row in ends if not urgent)


def cpu_seconds(process):
    return sum(process.cpu_times()[:2])


@contextlib.contextmanager
def host(folder, invited):
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe()
    process = context.Process(target=serve_clinics, args=(folder, invited, theirs))
    process.start()
    theirs.close()
    try:
        yield ours
    finally:
        process.kill()
        process.join()


def serve_clinics(folder, invited, pipe):
    sites, digests = {}, set()
    for number, invitation in invited.items():
        name = f"clinic-{number}"
        local = sites[number] = LocalNode.create(folder / name, {"node": {"name": name, "role": "clinic"}})
        asyncio.run(join.join(local, invitation, peers.Scope()))
        digests |= {stored.digest for stored in add_study(local, ROUTINE_IMAGES)}
        if number % URGENT_EVERY == 0:  # stored last, so that it has something to overtake
            urgent = add_study(local, 2)
            local.archive.write("mark", urgent[0].study, {"urgent": True})
            digests |= {stored.digest for stored in urgent}
        local.archive.try_catch_up_index()
    pipe.send(digests)
    asyncio.run(reconnect(sites, pipe.recv(), pipe))


def add_study(local, count):
    return [
        ingest.store(
            local.archive, io.BytesIO(samples.dataset_bytes(one)), one.file_meta.TransferSyntaxUID, SOURCE
        )
        for one in samples.study(count, rows=ROWS, noise=True)
    ]


async def reconnect(sites, start, pipe):
    asyncio.get_running_loop().set_default_executor(ThreadPoolExecutor(32))
    with contextlib.ExitStack() as stack:
        links, watchers = [], []
        for local in sites.values():
            events = EventBus()
            stack.enter_context(run_indexers(local, events))
            link = Link(local, events, peers.named(local, "hub"), Policy(local), Activity())
            links.append(asyncio.create_task(link.run()))
            watchers.append(watch(local, events, start))
        async with asyncio.timeout(PATIENCE_SECONDS):
            pipe.send(await asyncio.gather(*watchers))
        await asyncio.gather(*links)


async def watch(local, events, start):
    """When the clinic saw its first receipt, that of its urgent study, and its last."""
    sql = "SELECT urgent, owed, known FROM members JOIN studies ON id = study"
    seen = {}
    with events.subscribe("hub") as changes:
        while "done" not in seen:
            await changes.wait(5)
            rows, now = local.archive.index._db.rows(sql), time.monotonic() - start
            if any(row["owed"] < row["known"] for row in rows):
                seen.setdefault("first", now)
            if any(row["urgent"] and not row["owed"] for row in rows):
                seen.setdefault("urgent", now)
            if any(not row["urgent"] and not row["owed"] for row in rows):
                seen.setdefault("late", any(row["urgent"] and row["owed"] for row in rows))
            if not any(row["owed"] for row in rows):
                seen["done"] = now
    return seen


if __name__ == "__main__":
    run(main)
