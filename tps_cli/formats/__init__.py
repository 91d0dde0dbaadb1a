"""The files that several capabilities read or write."""
