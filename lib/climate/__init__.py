"""Gap filling and extremes of sea-surface temperature."""
