"""Example studies. All their data is generated, by `scripts/generate_demo.py`."""
