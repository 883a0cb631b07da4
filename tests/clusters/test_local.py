import asyncio
import json
import os
import socket
import ssl
import subprocess
from concurrent.futures import ThreadPoolExecutor
from ipaddress import ip_address
from urllib.request import ProxyHandler, build_opener

import dask
import distributed
import psutil
import pytest

from mlmcx._clusters.connect import connect
from mlmcx._errors import RunError, StudyError


@pytest.fixture(scope="module")
def pool():
    """Started from a background thread, as in a notebook."""
    manager = connect(workers=2)
    with ThreadPoolExecutor(1) as thread:
        pool = thread.submit(manager.__enter__).result()
    yield pool
    manager.__exit__(None, None, None)


def processes(pool):
    return [psutil.Process(pid) for pid in pool.client.run(os.getpid).values()]


def test_workers_have_one_thread_each(pool):
    def threads():
        import numba
        import scipy.linalg  # noqa: F401
        from threadpoolctl import threadpool_info

        return {numba.config.NUMBA_NUM_THREADS, *(i["num_threads"] for i in threadpool_info())}

    assert pool.client.submit(threads).result() == {1}
    assert list(pool.client.nthreads().values()) == [1, 1]


def test_everything_listens_on_loopback(pool):
    for process in [psutil.Process(), *processes(pool)]:
        hosts = [c.laddr.ip for c in process.net_connections() if c.status == "LISTEN"]
        assert hosts and all(ip_address(host).is_loopback for host in hosts)


def test_the_client_does_not_capture_the_users_own_dask_work(pool):
    with pytest.raises(ValueError, match="No clients found"):
        distributed.default_client()


def test_a_killed_worker_is_replaced_and_its_programs_end(pool, until, all_end):
    worker, program = pool.client.submit(
        lambda: (os.getpid(), subprocess.Popen(["sleep", "600"]).pid)
    ).result()
    worker, program = psutil.Process(worker), psutil.Process(program)
    before = set(pool.client.nthreads())
    worker.kill()
    all_end([worker, program])
    until(lambda: set(pool.client.nthreads()) - before and pool.slots() == 2)


def test_a_killed_supervisor_is_replaced(pool, until, all_end):
    old = processes(pool)
    before = set(pool.client.nthreads())
    old[0].parent().kill()
    all_end(old)
    until(lambda: pool.check() or len(set(pool.client.nthreads()) - before) == 2)


def test_only_the_runs_own_certificate_is_let_in(pool):
    async def identity(address, security):
        async with distributed.rpc(
            address, timeout=10, connection_args=security.get_connection_args("client")
        ) as server:
            return await server.identity()

    own, stranger = pool.client.security, distributed.Security.temporary()
    stranger.tls_ca_file = own.tls_ca_file  # It trusts the server, so the refusal is the server's.
    for address in (pool.scheduler.address, *pool.scheduler.workers):
        assert address.startswith("tls://")
        assert asyncio.run(identity(address, own))["id"]
        context = stranger.get_connection_args("client")["ssl_context"]
        host, port = address.removeprefix("tls://").split(":")
        with (
            pytest.raises((ssl.SSLError, ConnectionResetError)),
            context.wrap_socket(socket.create_connection((host, int(port)), 60)) as connection,
        ):
            if not connection.recv(1):
                raise ConnectionResetError
    assert not any("PRIVATE KEY" in f"{p.cmdline()}{p.environ()}" for p in processes(pool))


def test_a_profile_may_do_without_tls(tmp_path):
    (tmp_path / "plain.toml").write_text('kind = "local"\nworkers = 1\ntls = false')
    with connect(runner=tmp_path / "plain.toml") as plain:
        assert plain.scheduler.address.startswith("tcp://127.0.0.1:")
        assert plain.client.submit(abs, -1).result() == 1


@pytest.fixture
def certificates(pool):
    """Dask's configuration names the pool's, as a user's would for a scheduler of their own."""
    tls = pool.client.security.get_tls_config_for_role("client")
    names = {"ca-file": "ca_file", "client.cert": "cert", "client.key": "key"}
    with dask.config.set({f"distributed.comm.tls.{k}": tls[v] for k, v in names.items()}):
        yield


def test_a_running_scheduler_is_used_and_left_running(pool, certificates, tmp_path):
    file = tmp_path / "scheduler.json"
    file.write_text(json.dumps({"address": pool.scheduler.address}))
    for choice in ({"runner": pool.scheduler.address}, {"runner": file}, {"client": pool.client}):
        with connect(**choice) as attached:
            assert attached.slots() == 2
            assert attached.client.submit(abs, -1).result() == 1
    assert pool.client.submit(abs, -2).result() == 2


def test_a_closed_client_is_an_error(pool, certificates):
    client = distributed.Client(pool.scheduler.address, set_as_default=False)
    with connect(client=client) as attached, pytest.raises(RunError, match="is closed"):
        client.close()
        attached.check()


def test_contradictory_choices_are_refused(pool, certificates):
    with distributed.Client(pool.scheduler.address, set_as_default=False) as closed:
        pass
    for choice, words in [
        ({"client": closed}, "is closed"),
        ({"client": pool.client, "workers": 2}, "brings its own workers"),
        ({"client": "tcp://127.0.0.1:1"}, "distributed.Client"),
        ({"runner": pool.scheduler.address, "workers": 2}, "has its own workers"),
        ({"runner": "slrum"}, "Did you mean 'slurm'"),
        ({"workers": -1}, "greater than or equal to 1"),
        ({"workers": 10**7}, "memory"),
    ]:
        with pytest.raises(StudyError, match=words):
            connect(**choice)


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="no CPU affinity here")
def test_affinity_sets_the_default_and_the_dashboard_comes_on_request(pool, all_end):
    allowed = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(allowed)})
    try:
        manager = connect(dashboard=True)
    finally:
        os.sched_setaffinity(0, allowed)
    with manager as other:
        (worker,) = processes(other)
        supervisor = worker.parent()
        assert other.client.dashboard_link.startswith("http://127.0.0.1:")
        with build_opener(ProxyHandler({})).open(other.client.dashboard_link) as page:
            assert b"bokeh" in page.read().lower()
    assert not worker.is_running() and not supervisor.is_running()
