"""A whole book on one market: its value, its net risk, and its value in scenarios."""

from gpupricer.studies.risk.assessment import risk

__all__ = ["risk"]
