"""pandas' own tests of an extension array, on the transformer's column."""

import operator

import numpy as np
import pandas as pd
import pytest
from pandas.tests.extension import base
from pandas.tests.extension.conftest import *  # noqa: F403

from netsurv_sk import RateTableTransformer

PEOPLE = pd.DataFrame({"age": np.arange(100.0), "date": "2000-01-01", "sex": "male"})
COLUMN = RateTableTransformer("slopop").transform(PEOPLE)["population"].array


def rows(*places):
    return pytest.fixture(lambda: COLUMN.take(places, allow_fill=True))


data = rows(*range(100 if pd.__version__.startswith("2.") else 10))  # as many as pandas asks for
data_missing = rows(-1, 0)
data_for_sorting = rows(1, 2, 0)
data_missing_for_sorting = rows(1, -1, 0)
data_for_grouping = rows(1, 1, -1, -1, 0, 0, 1, 2)
dtype = pytest.fixture(lambda: COLUMN.dtype)
# What pandas' own top-level conftest gives.
nullable_string_dtype = pytest.fixture(lambda: "string[python]")
using_infer_string = using_array_manager = pytest.fixture(lambda: False)
sort_by_key = pytest.fixture(lambda: None)
comparison_op = pytest.fixture(lambda: operator.eq)


@pytest.mark.filterwarnings("ignore::pytest.PytestWarning")  # about how pandas wrote them
class TestColumn(
    base.BaseCastingTests,
    base.BaseComparisonOpsTests,
    base.BaseConstructorsTests,
    base.BaseDtypeTests,
    base.BaseGetitemTests,
    base.BaseGroupbyTests,
    base.BaseIndexTests,
    base.BaseInterfaceTests,
    base.BaseMethodsTests,
    base.BaseMissingTests,
    base.BasePrintingTests,
    base.BaseReshapingTests,
    base.BaseSetitemTests,
):
    # The type holds a rate table, so its name alone cannot make one.
    test_construct_from_string_own_name = test_construct_from_string = test_from_dtype = None
    test_is_dtype_from_name = test_json_roundtrip = None
    test_array_interface_copy = None  # expects a warning of pandas' own arrays
