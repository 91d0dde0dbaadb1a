"""The pages, plots and rows of text that several capabilities show."""
