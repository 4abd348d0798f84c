"""Closed forms, and formulas that need one quadrature."""
