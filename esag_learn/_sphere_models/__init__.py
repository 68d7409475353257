"""The paper's models: they validate, call a solver and store plain attributes."""
