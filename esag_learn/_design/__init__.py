"""What X holds: its variables, and the covariates and terms that are made from them."""
