"""The time that each report and the Parquet export take on generated headers. They have no targets."""

import time
from itertools import islice

from benchmarks import common, generated
from edgenode.archive.find import Query
from edgenode.archive.local_node import LocalNode
from edgenode.insight import parquet
from edgenode.insight.exams import Selection
from edgenode.insight.reports import REPORTS, ReportRequest

INSTANCES = 20_000


def main(scratch):
    with LocalNode.create(scratch / "hub", {"node": {"name": "hub", "role": "regional"}}) as local:
        documents = generated.documents(INSTANCES)
        while batch := list(islice(documents, 500)):
            local.archive.put(batch)
            local.archive.try_catch_up_index()
        common.figure("studies", len(ReportRequest(local, Selection()).exams))
        for name in ("dose-levels", "protocols", "workload", "plates", "turnaround"):
            start = time.process_time()
            rows = REPORTS[name](ReportRequest(local, Selection())).rows
            common.figure(f"{name}, {len(rows)} rows", time.process_time() - start, "s of CPU")
        start, target = time.process_time(), scratch / "all.parquet"
        count, _ = parquet.write(local.archive, Query("instance"), target)
        common.figure(f"parquet, {count} rows", time.process_time() - start, "s of CPU")
        common.figure("its size", target.stat().st_size // count, "bytes a row")


if __name__ == "__main__":
    common.run(main)
