import numpy as np
import pytest

from mlmcx._cli.export_fields import _statistics
from mlmcx._estimators.queries import queries


@pytest.mark.parametrize("statistic", ["mean", "std"])
def test_exported_columns_hold_each_estimate_and_its_error(plane, statistic):
    columns = _statistics(queries(plane), ["u"])[2]["cell"]
    error = columns["u_error" if statistic == "mean" else "u_std_error"][1]
    np.testing.assert_allclose(columns[f"u_{statistic}"][1], getattr(plane, statistic)("u"))
    np.testing.assert_allclose(error, plane.standard_error("u", statistic))
