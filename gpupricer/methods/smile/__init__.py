"""The local vol that reprices a surface of quotes, which the grid and the simulation share."""
