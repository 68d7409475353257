"""Compositions with censored cells.

A cell is *censored* if it lies below a limit, above one, or anywhere at all, which is
to say that it is *missing*. Otherwise it is *observed*.

With a = x^λ for a row x, the latent vector is X = s·a for an unknown radius s. A cell
below its limit L says only that a_j ≤ L^λ, and a_j may be negative: the part is then
absent. Under heavy tails X is normal given a weight w, with the covariance V/w.
"""
