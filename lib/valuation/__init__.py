"""Lifetime loss valuation and expected credit loss."""
