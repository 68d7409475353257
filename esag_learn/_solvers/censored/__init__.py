"""Compositions with hidden cells.

With a = x^λ for a row x, the latent vector is X = s·a for an unknown radius s. A cell
below its limit L says only that a_j ≤ L^λ, and a_j may be negative: the part is absent.
A cell that was not measured says nothing. Under heavy tails X is normal given a weight
w, with the precision wP, where P = V⁻¹.
"""
