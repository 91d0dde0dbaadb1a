"""Hard and motorised wedges: from their scans and factors to a part of the beam model."""
