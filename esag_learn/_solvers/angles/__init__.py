"""The textbook statistics of a sample of directions."""
