"""Calling and checking a user's own code: a product's methods, or a regression basis."""
