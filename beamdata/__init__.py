"""Packaged data. Each folder's about.json gives its origin."""

from pathlib import Path

FOLDER = Path(__file__).parent
