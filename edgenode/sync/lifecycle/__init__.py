"""Changes to the network that a person makes: retiring, replacing and moving nodes, and erasing a reader."""
