"""Solvers: arrays in, arrays out. Symbols are those of `_distribution`."""
