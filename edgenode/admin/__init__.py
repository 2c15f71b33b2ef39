"""Administration of settings and storage back ends. Internal."""
