"""From measurements to a beam model."""
