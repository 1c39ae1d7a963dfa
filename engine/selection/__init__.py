"""Reviews: when an index is rebalanced, and into what."""
