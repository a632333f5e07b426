"""One pandera model per kind of input table."""
