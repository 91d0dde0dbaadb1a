"""The reports on a beam model."""
