"""Stereotactic cones: their files and their fit."""
