"""What a newcomer runs first: a new workspace, the demo, `inspect` and the standard workloads."""
