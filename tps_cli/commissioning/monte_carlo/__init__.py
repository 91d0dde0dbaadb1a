"""What Monte Carlo needs of its own, fitted to a finished model."""
