"""The files of a beam's folder."""
