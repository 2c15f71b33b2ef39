"""The statistics pages: dose, protocol quality and workload."""
