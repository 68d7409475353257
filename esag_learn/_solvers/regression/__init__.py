"""Fits with covariates: the model of the paper's Section 7, and the log link.

`design` standardises the covariates, `links` turns linear predictors into
distributions, `likelihood` sums over the rows, and `solver` maximises that.
"""
