"""Grids, frames, errors and the running of calculations. Lengths are cm throughout."""
