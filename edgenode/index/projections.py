"""The features that keep tables in the index."""

from edgenode.index import cases, directory, reports, transfer_order, worklist
from edgenode.index.projection import Projection
from edgenode.index.search import tables as search_tables

PROJECTIONS: tuple[Projection, ...] = (
    search_tables.PROJECTION,
    transfer_order.PROJECTION,
    reports.PROJECTION,
    worklist.PROJECTION,
    cases.PROJECTION,
    directory.PROJECTION,
)
