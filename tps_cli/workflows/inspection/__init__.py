"""Saying what a file or folder holds."""
