"""The granularity adjustment for name concentration."""
