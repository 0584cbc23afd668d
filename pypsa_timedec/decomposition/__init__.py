"""Sub-horizons: the partition, the cut, and one piece's solve."""
