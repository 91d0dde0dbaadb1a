"""Spectra, attenuation, kernels and the beam model."""
