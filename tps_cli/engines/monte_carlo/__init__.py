"""Coupled photon and electron transport in the patient's voxels."""
