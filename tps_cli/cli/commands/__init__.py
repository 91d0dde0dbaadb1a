"""One module per command, holding one function of the module's name and its `PANEL` in the help."""
