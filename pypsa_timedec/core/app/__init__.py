"""Cut the horizon into sub-horizons and windows: APP at their seams, and the polish."""
