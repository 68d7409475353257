"""X as formulas, terms and contrasts, and y in the user's own units."""
