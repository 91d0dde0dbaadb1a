"""Examples for the proton commands, made from their models; see about.json."""
