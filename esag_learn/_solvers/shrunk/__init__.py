"""The shrunk shape: an estimator in closed form, for few rows or many columns.

`closed_form` has the formula, and `ridge` gives it the residuals of a regression.
"""
