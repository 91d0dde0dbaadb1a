"""Fluence images, portal images and panel kernels."""
