"""Packaged data. Each folder's about.json gives its origin."""
