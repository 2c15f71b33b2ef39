"""Access to stored data: ingest, find, retrieve, pack and evict. Internal."""
