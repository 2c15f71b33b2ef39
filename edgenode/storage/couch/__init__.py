"""The catalog and the objects in Apache CouchDB. Internal."""
