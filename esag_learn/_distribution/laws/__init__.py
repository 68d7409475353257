"""Radial laws: what tells ESAG from its heavy-tailed relatives."""
