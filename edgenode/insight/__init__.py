"""Dose, protocol and workload reports, and exports for analysis. Internal."""
