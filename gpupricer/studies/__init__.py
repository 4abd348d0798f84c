"""Questions that take several prices, or something other than a price, to answer."""
