"""A service that takes in plans and logs as they are exported, checks them, and lists the verdicts."""
