"""Runs on a real SLURM that the tests start on loopback, and on PBS's commands as it wraps them."""

import json
import os
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from ipaddress import ip_address
from pathlib import Path

import psutil
import pytest
import xarray as xr
from dask_jobqueue import SLURMCluster
from distributed import Client

import mlmcx
from mlmcx._clusters import batch
from mlmcx._clusters.connect import connect
from mlmcx._clusters.jobs import job_script
from mlmcx._clusters.wall_time import reschedule_if_job_ended, reschedule_unless_fits
from mlmcx._errors import RunError
from mlmcx._resources import shipped
from mlmcx._sampling.noise import generator

CONTROL = Path(__file__).parents[2] / ".ci" / "slurm"


def shell(*command, **options):
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True, **options).stdout


def queue(*options):
    return shell("squeue", "--noheader", "--format=%A", *options).split()


@pytest.fixture(scope="module")
def _slurm(need):
    programs = ("slurmctld", "slurmd", "munged", "qsub")
    found = all(shutil.which(name, path=f"{os.environ['PATH']}:/usr/sbin") for name in programs)
    need(found and os.geteuid() == 0, "needs root, and slurm-wlm, slurm-wlm-torque and munge")
    with tempfile.TemporaryDirectory() as folder, pytest.MonkeyPatch.context() as patch:
        patch.setenv("SLURM_CONF", f"{folder}/slurm.conf")
        subprocess.run([CONTROL, "start", folder], check=True)
        try:
            yield
        finally:
            subprocess.run([CONTROL, "stop", folder], check=True)


@pytest.fixture
def runner(_slurm, tmp_path, monkeypatch, until):
    """runner(**keys): a profile. Afterwards no job and no certificate may be left."""
    shared = tmp_path / "shared files"
    shared.mkdir()
    monkeypatch.chdir(tmp_path)

    def write(**keys):
        keys = {"kind": "slurm", "cores": 1, "jobs": 1, "interface": "lo", **keys}
        lines = [f"{k} = {json.dumps(v)}" for k, v in {**keys, "shared": str(shared)}.items()]
        (tmp_path / "runner.toml").write_text("\n".join(lines))
        return str(tmp_path / "runner.toml")

    yield write
    try:
        until(lambda: not queue() and not any(shared.iterdir()), 60)
    finally:
        shell("scancel", "--partition=debug")


def result(pool, future, until):
    until(lambda: pool.check() or future.done())
    return future.result()


@pytest.mark.parametrize("ending", [signal.SIGKILL, signal.SIGINT])
def test_the_drivers_end_cancels_running_and_waiting_jobs(runner, script, until, all_end, ending):
    keys = {"jobs": 2, "cores": 8, "cores_per_worker": 8, "seconds_per_worker": 1}
    driver = script.start(json.dumps({"samples": [9000, 9000], "runner": runner(**keys)}))
    workers = until(script.workers)
    until(lambda: queue("--states=PENDING"))
    driver.send_signal(ending)
    all_end([driver, *workers])


def test_with_jobs_cancelled_the_archive_equals_a_local_runs(runner, script, until, all_end):
    options = {"samples": [9000, 9000], "runner": runner(jobs=2, seconds_per_worker=1)}
    driver = script.start(json.dumps(options))
    until(lambda: len(script.workers()) == 2 and sum(script.lengths()))
    workers = script.workers()
    shell("scancel", *queue())
    all_end(workers)
    workers = until(script.workers)
    script.slow.unlink()
    assert driver.communicate(timeout=300) == (None, b"")
    all_end(workers)
    assert script.lengths() == [9000, 9000]

    script.out.rename("batch.zarr")
    assert script.start(json.dumps({"samples": [9000, 9000], "workers": 0})).wait() == 0
    assert_same_samples("batch.zarr", script.out)


def assert_same_samples(*paths):
    first, second = (mlmcx.open(path).levels for path in paths)
    for ours, theirs in zip(first, second, strict=True):
        xr.testing.assert_equal(ours.drop_vars("cost"), theirs.drop_vars("cost"))


def test_openfoam_runs_through_the_pbs_commands(runner, need, tmp_path):
    need(shutil.which("simpleFoam"), "needs OpenFOAM")
    study = mlmcx.Study.load("duct-rrst-1", solver="openfoam")
    file = runner(kind="pbs", cores=2, scratch=str(tmp_path / "scratch"))
    archive = study.run("pbs.zarr", samples=[3], runner=file)
    assert archive.levels[0].status.values.tolist() == [0, 0, 0]
    study.run("local.zarr", samples=[3], workers=0)
    assert_same_samples("pbs.zarr", "local.zarr")


def test_bounds_are_solved_in_a_job(runner, tmp_path):
    study, logs = mlmcx.Study.load("duct-rrst-1"), tmp_path / "logs"
    found = study.bounds(level=0, runner=runner(logs=str(logs)))
    xr.testing.assert_identical(found, study.bounds(level=0))
    assert len(list(logs.iterdir())) == 1


@pytest.fixture
def mpi(need, monkeypatch):
    """These tests run as root, and their SLURM claims more cores than the machine has."""
    need(shutil.which("mpirun"), "needs Open MPI")
    for name in ("ALLOW_RUN_AS_ROOT", "ALLOW_RUN_AS_ROOT_CONFIRM", "MCA_mpi_yield_when_idle"):
        monkeypatch.setenv(f"OMPI_{name}", "1")
    monkeypatch.setenv("OMPI_MCA_oob_tcp_if_include", "lo")
    monkeypatch.setenv("OMPI_MCA_btl", "self,vader")


def test_openfoam_solves_under_mpi_in_a_job(runner, mpi, openfoam):
    serial = mlmcx.Study.load("duct-rrst-1", solver="openfoam")
    expected = serial.run("serial.zarr", samples=[1], workers=0).levels[0]
    text = (shipped("catalogs") / "duct-rrst-1.toml").read_text()
    Path("mpi.toml").write_text(f"{text}\n[openfoam]\nranks = 2\n")
    study = mlmcx.Study.load("mpi.toml", solver="openfoam")
    file = runner(cores=2, cores_per_worker=2)
    found = study.run("mpi.zarr", samples=[1], runner=file).levels[0]
    assert found.status.values.tolist() == [0]
    assert abs(found.u - expected.u).max() < 1e-3 * abs(expected.u).max()


@pytest.mark.parametrize(
    ("keys", "launcher", "memory"),
    [
        ({"kind": "pbs", "memory": "1 GiB"}, "mpirun --bind-to none -np 3", "1024 "),
        ({"directives": ["--mem-per-cpu=300M"]}, "srun -n 3", " 300"),
        ({"memory": False}, "mpirun --bind-to none -np 3", " 500"),
    ],
)
def test_a_job_has_a_slot_on_each_core_and_the_memory_asked_for(
    runner, mpi, tmp_path, keys, launcher, memory
):
    """The job ends before its workers start. 500 MB a core is this SLURM's default."""
    said = f'{launcher} echo rank; echo "$SLURM_MEM_PER_NODE $SLURM_MEM_PER_CPU"; exit'
    file = runner(cores=3, cores_per_worker=3, setup=[said], logs=str(tmp_path), **keys)
    Path("job.sh").write_text(job_script(file))
    shell("sbatch", "--wait", "job.sh")
    assert Path("mlmcx-RUN-1.log").read_text().splitlines() == ["rank"] * 3 + [memory]


def test_the_profile_holds_against_sbatchs_variables(runner, until, monkeypatch):
    variables = {"PARTITION": "nonesuch", "TIMELIMIT": "5", "ACCOUNT": "shell", "WAIT": "1"}
    for name, value in variables.items():
        monkeypatch.setenv(f"SBATCH_{name}", value)
    with connect(runner=runner(queue="debug", directives=["--hold", "--time=2:00:00"])) as pool:
        pool.demand(1, None, None)
        listed = until(lambda: pool.check() or queue("--format=%P %l %a"))
    assert listed == ["debug", "2:00:00", "shell"]


def test_a_users_adaptive_slurm_cluster_grows(runner, until):
    """Dask wants 5 s of work for each worker. The samples are slow until three have joined."""

    def model(level, rng):
        open(f"job {os.environ['SLURM_JOB_ID']}", "w").close()
        time.sleep(0.5 * (len(list(Path().glob("job *"))) < 3))
        return rng.random(), None

    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    worker = ["--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0"]
    with (
        SLURMCluster(
            cores=1, memory="1 GB", scheduler_options=loopback, worker_extra_args=worker
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        cluster.adapt(maximum_jobs=3)
        level = mlmcx.Study(model).run("out.zarr", samples=[400], client=client).levels[0]
    assert len(list(Path().glob("job *"))) >= 3
    assert level.q.values.tolist() == [generator(0, 0, i).random() for i in range(400)]


def test_a_cancelled_job_fails_no_task_and_blames_none(runner, until):
    """The batch system signals the task's own program too."""

    def task():
        if not os.path.exists("tried"):
            subprocess.run(["sh", "-c", "touch tried; exec sleep 600"])
            reschedule_if_job_ended(failed=True)
            raise RuntimeError("the solver died")
        return os.environ["SLURM_JOB_ID"], os.getpid()

    with connect(runner=runner()) as pool:
        pool.scheduler.allowed_failures = 0
        pool.demand(1, None, None)
        future = pool.client.submit(task)
        until(lambda: pool.check() or os.path.exists("tried"))
        (cancelled,) = queue()
        shell("scancel", cancelled)
        job, pid = result(pool, future, until)
        assert job != cancelled

        addresses = [pool.scheduler.address, *pool.scheduler.workers]
        assert [address[:4] for address in addresses] == ["tls:", "tls:"]
        for process in (psutil.Process(), psutil.Process(pid), psutil.Process(pid).parent()):
            hosts = [c.laddr.ip for c in process.net_connections() if c.status == "LISTEN"]
            assert all(ip_address(host).is_loopback for host in hosts)
        (key,) = Path().glob("shared files/*/worker.key")
        assert not key.stat().st_mode & 0o077


def test_the_wall_time_passes_a_sample_on_or_stops_the_run(runner, until):
    """The second task moves to a new job, which takes it although it is too long for that too."""

    def task(expected, share_of_time_left):
        reschedule_unless_fits(expected)
        with open("jobs", "a") as file:
            print(os.environ["SLURM_JOB_ID"], file=file)
        time.sleep(share_of_time_left * (float(os.environ["MLMCX_JOB_END"]) - time.time()))

    with connect(runner=runner(walltime="00:00:40")) as pool:
        with pytest.raises(RunError, match="takes about 50 s, which is longer than any job"):
            pool.demand(1, None, 50)
        pool.demand(1, None, 35)
        result(pool, pool.client.submit(task, 0, 0.15), until)
        with pytest.raises(RunError, match=r"unfinished after .* longer than any job"):
            result(pool, pool.client.submit(task, 35, 100), until)
    first, *_, second = Path("jobs").read_text().split()
    assert first != second


def test_jobs_wait_in_the_queue_and_are_released_as_work_runs_out(runner, until, monkeypatch):
    monkeypatch.setattr(batch, "SURPLUS_SECONDS", 0)
    with connect(runner=runner(jobs=3, directives=["--hold"])) as pool:
        pool.demand(100, 1e6, None)
        until(lambda: pool.note == "3 jobs waiting in the queue")
        oldest = min(queue(), key=int)
        pool.demand(100, 10, None)
        until(lambda: queue() == [oldest])
        shell("scontrol", "release", oldest)
        assert result(pool, pool.client.submit(abs, -1), until) == 1
        pool.demand(0, 0, None)
        until(lambda: pool.check() or not queue())


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"queue": "nonesuch"}, "invalid partition specified: nonesuch"),
        ({"queue": "nonesuch", "kind": "pbs"}, "invalid partition specified: nonesuch"),
        ({"modules": ["nonesuch"], "kind": "pbs"}, "module: command not found"),
        ({"python": "/no/python"}, "/no/python: No such file"),
    ],
)
def test_a_job_that_cannot_run_shows_the_systems_words(runner, until, keys, words):
    with pytest.raises(RunError, match=words), connect(runner=runner(**keys)) as pool:
        pool.demand(1, None, None)
        until(pool.check)


@pytest.mark.parametrize("kind", ["slurm", "pbs"])
def test_the_driver_runs_as_a_job(runner, until, tmp_path, monkeypatch, kind):
    (tmp_path / "draw.py").write_text("def model(level, rng):\n    return rng.random(), None\n")
    (tmp_path / "study.toml").write_text(
        '[model]\nfunction = "draw.py:model"\n[sampling]\nsamples = [20]\n'
    )
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}:{os.environ['PATH']}")
    file, driver = runner(kind=kind), shipped("runners") / f"driver.{kind}"
    if kind == "slurm":
        shell("sbatch", driver, "study.toml", "--out", "out.zarr", "--runner", file)
    else:
        shell("qsub", "-V", "-v", f"STUDY=study.toml,OUT=out.zarr,RUNNER={file}", driver)
    until(lambda: not queue())
    assert mlmcx.open("out.zarr").levels[0].sizes["sample"] == 20
