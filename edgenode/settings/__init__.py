"""One module per table of `edgenode.toml`. Internal."""
