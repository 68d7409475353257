"""Fits with covariates: the model of the paper's Section 7, and the log link.

`links` turns linear predictors into distributions, and `likelihood` sums over the rows.
`solver` maximises that by `bfgs`, and `influence` gives the errors at the maximum.
"""
