"""What the table models add: their choice of settings, and expected shares."""
