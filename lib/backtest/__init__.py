"""Tests of VaR and ES forecasts against what happened."""
