"""What the models of angles and of compositions add to a fit on the sphere."""
