"""Links, trust, catalog replication and object transfer. Internal."""
