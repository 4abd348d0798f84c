"""From results to files and frames."""
