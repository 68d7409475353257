"""The four kinds of `Model`, which fit, draw and score `Rows`.

`Marginal`, `Regression`, `Mixture` and `Factor` hold settings and parameters, and call
the optimisers in `_solvers`. None imports scikit-learn, so that workers start quickly.
The law around any regressor is a `Regression` with four free numbers.
"""
