"""The time that each report and the Parquet export take on generated headers. They have no targets."""

import time
from itertools import islice

from benchmarks import common, generated
from edgenode.archive.find import Query
from edgenode.archive.local_node import Site
from edgenode.insight import parquet
from edgenode.insight.exams import Selection
from edgenode.insight.reports import REPORTS, Inquiry

INSTANCES = 20_000


def main(scratch):
    with Site.create(scratch / "hub", {"node": {"name": "hub", "role": "regional"}}) as site:
        documents = generated.documents(INSTANCES)
        while batch := list(islice(documents, 500)):
            site.archive.put(batch)
            site.archive.settle()
        common.figure("studies", len(Inquiry(site, Selection()).exams))
        for name in ("dose-levels", "protocols", "workload", "plates", "turnaround"):
            start = time.process_time()
            rows = REPORTS[name](Inquiry(site, Selection())).rows
            common.figure(f"{name}, {len(rows)} rows", time.process_time() - start, "s of CPU")
        start, target = time.process_time(), scratch / "all.parquet"
        count, _ = parquet.write(site.archive, Query("instance"), target)
        common.figure(f"parquet, {count} rows", time.process_time() - start, "s of CPU")
        common.figure("its size", target.stat().st_size // count, "bytes a row")


if __name__ == "__main__":
    common.run(main)
