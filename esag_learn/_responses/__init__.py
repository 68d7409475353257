"""What y holds: vectors, a composition or angles; the way to the sphere, and back."""
