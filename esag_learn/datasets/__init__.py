"""The river data of the paper, and seeded simulations."""

from ._generators import make_esag_regression, make_paper_sample
from ._hydrochem import fetch_hydrochem

__all__ = ["fetch_hydrochem", "make_esag_regression", "make_paper_sample"]
