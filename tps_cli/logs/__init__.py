"""What a linac recorded of a delivery: its readers, its errors against the plan, and its dose."""
