"""Pools, groups and guarantees: where defaults are not one independent draw for each obligor."""
