"""Curves that are estimated from the risk sets, with no model of the hazard."""
