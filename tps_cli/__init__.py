"""Radiotherapy dose calculation, for research and independent checks."""
