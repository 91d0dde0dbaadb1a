"""Comparing doses."""
