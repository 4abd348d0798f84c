"""Binomial trees on one asset or a few."""
