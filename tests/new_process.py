"""What a process that has not imported the package does with a saved object."""

import pickle
import sys

import numpy as np
from numpy.testing import assert_allclose


def answer(model, expression, names):
    return np.array(eval(expression, {**names, "m": model}), dtype=float)


def check_answers(content, answers, names):
    assert "esag_learn" not in sys.modules
    model = pickle.loads(content)
    for text, expected in answers.items():
        actual = answer(model, text, names)
        if ".sample(" in text:  # seeded numbers may change between releases
            assert actual.shape == expected.shape
        else:
            assert_allclose(actual, expected, rtol=1e-7, atol=1e-10, err_msg=text)
    return repr(model)
