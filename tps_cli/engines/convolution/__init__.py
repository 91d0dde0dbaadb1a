"""Collapsed cone and pencil beam, on a diverging matrix of fan lines."""
