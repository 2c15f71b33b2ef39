"""Process plumbing and node-private state: events, locks, workers, alarms, audit, devices. Internal."""
