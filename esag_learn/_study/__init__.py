"""Reads a call's model and tables once. No other room knows scikit-learn's wrappers."""
