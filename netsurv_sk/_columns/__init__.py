"""Users' values, checked and turned into arrays."""
