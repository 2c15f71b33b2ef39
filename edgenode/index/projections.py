"""The features that keep tables in the index."""

from edgenode.index.projection import Projection

PROJECTIONS: tuple[Projection, ...] = ()
