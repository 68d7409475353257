"""Fits with covariates, by quasi-Newton steps on the coefficients."""
