"""Trades in from files, results out."""
