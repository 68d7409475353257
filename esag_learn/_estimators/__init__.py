"""Estimators: they validate, call a solver and store plain attributes."""
