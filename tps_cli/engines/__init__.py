"""Dose from a patient, a beam's geometry, a fluence map and a beam model."""
