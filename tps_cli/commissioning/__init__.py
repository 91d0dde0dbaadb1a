"""From a water tank's exports to a beam model, and the report on it."""
