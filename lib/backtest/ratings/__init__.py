"""The yearly tests of a rating system: calibration, discrimination and stability."""
