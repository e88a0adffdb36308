"""The groups of methods that several fitters have, though they share no base class for them."""
