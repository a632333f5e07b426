"""The neural granularity adjustment: training books, features, networks and their training."""
