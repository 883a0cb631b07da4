"""A scalar estimate is a lazy DataArray that also behaves as a number."""

import pickle

import dask
import numpy as np
import pytest
import xarray as xr


def test_it_formats_and_gives_its_item(field):
    archive = field.archive
    mean, error = archive.mean("q"), archive.standard_error("q")
    band, total = archive.quantile("q", [0.1, 0.9]), archive.error("u")["total"]
    for lazy in (
        mean,
        1.96 * error,
        np.sqrt(error),
        band.sel(quantile=0.9),
        total,
        archive.rates("u").gamma,
    ):
        assert isinstance(lazy, xr.DataArray)
        assert dask.is_dask_collection(lazy)
        number = float(lazy)
        assert (f"{lazy:.4g}", f"{lazy}", lazy.item()) == (f"{number:.4g}", f"{number}", number)
    with pytest.raises(ValueError, match="size 1"):
        band.item()


def test_computed_it_is_plain_xarray(field):
    mean, table = field.archive.mean("q"), field.archive.level_statistics("u")
    for lazy, kind in (mean, xr.DataArray), (table, xr.Dataset):
        assert type(lazy.compute()) is kind
        xr.testing.assert_identical(lazy.compute(), dask.compute(lazy)[0])
        xr.testing.assert_identical(lazy.compute(), pickle.loads(pickle.dumps(lazy)).compute())
        assert dask.is_dask_collection(lazy)
    both = xr.Dataset({"q": mean, "u": field.archive.mean("u") - mean}).compute()
    assert both["q"].attrs == mean.attrs
    assert both["q"].item() == mean.item()
