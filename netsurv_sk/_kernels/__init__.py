"""Sums over risk sets: arrays in, arrays out."""
