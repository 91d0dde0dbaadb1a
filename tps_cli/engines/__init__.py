"""Dose from a patient, a beam's directions with their fluences, and a beam model."""
