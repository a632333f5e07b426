"""Latent Poisson factor models of default counts."""
