"""Fits of mixtures, by EM around the marginal solver's steps."""
