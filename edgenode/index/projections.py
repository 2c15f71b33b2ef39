"""The features that keep tables in the index."""

from edgenode.index import order, reports, search_tables, worklist
from edgenode.index.projection import Projection

PROJECTIONS: tuple[Projection, ...] = (
    search_tables.PROJECTION,
    order.PROJECTION,
    reports.PROJECTION,
    worklist.PROJECTION,
)
