"""Radiation dose: events from reports and headers, counted once, summed and compared with levels."""
