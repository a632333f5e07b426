"""Example studies. Their data is generated (see `scripts/generate_demo.py`) or invented."""
