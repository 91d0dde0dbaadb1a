"""Proton fits, from files to results."""
