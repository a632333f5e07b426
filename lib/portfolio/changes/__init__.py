"""Why capital, RWA and ECL moved between two runs."""
