"""Start-up, shutdown and the services of a running node. Internal."""
