"""Files of population mortality."""
