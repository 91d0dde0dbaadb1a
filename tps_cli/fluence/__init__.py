"""From jaws, leaves and the head model to a fluence map."""
