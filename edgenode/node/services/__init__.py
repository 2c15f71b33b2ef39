"""One module per service of a running node; each has `serve(node)`. Internal."""
