"""From a listed chain or a surface to a market."""
