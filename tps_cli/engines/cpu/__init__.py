"""The engines' kernels for the CPU, each behind a wrapper that allocates and spreads the work."""
