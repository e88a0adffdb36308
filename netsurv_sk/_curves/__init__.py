"""Curves: estimates with their uncertainty at any time, as plain arrays."""
