"""The shrunk shape: an estimator in closed form, for few rows or many columns.

`closed_form` has the formula. The other modules apply it to one sample, to classes and
mixtures, and to a regression.
"""
