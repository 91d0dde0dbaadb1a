"""Filing tank exports into a beam folder."""
