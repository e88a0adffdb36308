"""Models of the excess hazard, and their one likelihood."""
