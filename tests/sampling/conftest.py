from contextlib import contextmanager

import pytest
import xarray as xr
from distributed import Client, LocalCluster


@pytest.fixture(scope="session")
def same_samples():
    """same_samples(a, b): two archives hold the same samples, bit for bit."""

    def check(a, b):
        first, second = (xr.open_datatree(path, engine="zarr") for path in (str(a), str(b)))
        assert first.groups == second.groups
        for name in first.children:
            one, other = (t[name].dataset.drop_vars(["cost", "reason"]) for t in (first, second))
            xr.testing.assert_equal(one, other)

    return check


@pytest.fixture(scope="session")
def local_client():
    """local_client(workers, threads): a cluster such as a user would start, for `with`."""

    @contextmanager
    def start(workers, threads=1):
        loopback = {"dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
        with (
            LocalCluster(
                n_workers=workers, threads_per_worker=threads, host="127.0.0.1", **loopback
            ) as cluster,
            Client(cluster, set_as_default=False) as client,
        ):
            yield client

    return start
