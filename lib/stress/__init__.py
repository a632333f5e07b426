"""Macro stress tests: losses and provisions along a path of the economy."""
