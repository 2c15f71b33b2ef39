"""Search on any attribute: the query language, the inverted index, and matching."""
