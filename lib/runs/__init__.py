"""Runs as a whole: planning, publishing, reopening and comparing them."""
