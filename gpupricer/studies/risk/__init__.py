"""A whole book on one market: its value, its net risk, and its value in scenarios."""
