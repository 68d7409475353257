"""Fits without covariates, by scoring steps in the eigenframe."""
