"""Tables as people save them, read by pandas with no options."""

import io

import pandas as pd
import pytest
from helpers import GIVEN, survey, without_zeros
from numpy.testing import assert_allclose

from esag_learn import CompositionRegressor

X, y = survey(40)
TABLE = X.join((100 * without_zeros(y)).astype(int))
TEXT = TABLE.to_csv(index=False)
HEADER, BODY = TEXT.split("\n", 1)


def predictions(text, **options):
    table = pd.read_csv(io.StringIO(text), **options)
    sheet, parts = table.iloc[:, :2], table.iloc[:, 2:]
    return CompositionRegressor(**GIVEN).fit(sheet, parts).predict(sheet)


@pytest.mark.parametrize(
    "text",
    [
        "\ufeff" + TEXT,
        TEXT.replace("\n", "\r\n"),
        TEXT + "\n\n",
        TABLE.to_csv(index=False, quoting=1),
    ],
)
def test_harmless_forms(text):
    assert_allclose(predictions(text), predictions(TEXT))


@pytest.mark.parametrize(
    "text, options, message",
    [
        (TEXT.replace(",", ";"), {}, "unsplit line"),
        (TEXT.replace(",", "\t"), {}, "unsplit line"),
        ("Survey of 2020,,,,,,\n" + TEXT, {}, "title"),
        (f"```csv\n{TEXT}```\n", {}, "Markdown fence"),
        (TEXT + ",,,,,,\n", {}, "blank.*row 40"),
        (f"{HEADER}\n,m,n,n,n,n,n\n{BODY}", {}, "row 0 .*units"),
        (
            TABLE.to_csv(index=False, sep=";", decimal=","),
            {"sep": ";"},
            "'depth'.*decimal",
        ),
        (TABLE.assign(notes=None).to_csv(index=False), {}, "empty.*'notes'"),
        (
            TABLE.assign(id="S" + TABLE.index.astype(str)).to_csv(index=False),
            {},
            "'id'.*ids",
        ),
    ],
    ids=range(9),
)
def test_what_is_misread_is_named(text, options, message):
    with pytest.raises(ValueError, match=message):
        predictions(text, **options)


@pytest.mark.parametrize(
    "extra, message",
    [
        ({"total": TABLE.iloc[:, 2:].sum(axis=1)}, "'total' is the sum"),
        ({"Unnamed: 0": [*range(5, 200, 5), 9]}, "saved index"),
        ({"id": range(1, 41)}, "running number in column 'id'"),
    ],
)
def test_columns_that_are_no_parts(extra, message):
    with pytest.warns(UserWarning, match=message):
        predictions(TABLE.assign(**extra).to_csv(index=False))
