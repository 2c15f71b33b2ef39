"""Replication of catalog documents, by the CouchDB replication protocol."""
