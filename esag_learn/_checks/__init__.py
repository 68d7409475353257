"""Checks of a fit: what users are told when one cannot be trusted."""
