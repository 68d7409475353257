"""Maximum likelihood: arrays in, a record out. Symbols are as in `_distribution`."""
