"""Proton beam analysis: Bragg curves, spots, and dose from strip chambers. Lengths are cm."""
