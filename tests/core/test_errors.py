"""Errors as data, which each interface words in its own way."""

import pickle

import pytest

import netsurv_sk as ns


def test_an_error_holds_its_argument_and_rows(colrec):
    """It names the column and the two rows that were spoilt, also after pickling."""
    df = colrec.assign(time=colrec["time"].mask(colrec.index.isin([3, 8]), -1))
    with pytest.raises(ValueError, match="'time' is negative in 2 rows") as caught:
        ns.PoharPermeFitter("slopop").fit("time", "status", df)
    error = pickle.loads(pickle.dumps(caught.value))
    assert (error.argument, list(error.rows), str(error)) == ("time", [3, 8], str(caught.value))


def test_advice_is_worded_by_name_and_users_text_is_left_alone(colrec):
    """A column whose name looks like an option in braces is shown as it is."""
    df = colrec.assign(**{"{time_unit}": colrec["time"] * 365})
    with pytest.raises(ValueError, match="Set `time_unit` of RateTableTransformer to") as caught:
        ns.PoharPermeFitter("slopop").fit("{time_unit}", "status", df)
    worded = caught.value.worded({"time_unit": "--time-unit"})
    assert worded.startswith("'{time_unit}' takes")
    assert "Set --time-unit to" in worded
