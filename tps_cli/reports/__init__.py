"""Views of results: plots and PDFs."""
