"""Solves that fail, run late or lose their worker, and solves under MPI."""

import os
import pickle
import re
import shutil
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil
import pytest

from mlmcx import RunError, Study
from mlmcx._errors import NotConverged, TimedOut
from mlmcx._flows.duct.openfoam import Duct
from mlmcx._openfoam.settings import OpenFoamSettings
from mlmcx._openfoam.workspace import Workspace
from mlmcx._resources import shipped

pytestmark = pytest.mark.usefixtures("openfoam")


@pytest.fixture
def level(tmp_path):
    """level(**settings): the coarsest duct, whose solves run with those settings."""

    def make(**settings):
        flow = Duct(reynolds=1100, settings=OpenFoamSettings()).prepare(0, None)
        places = {"scratch": str(tmp_path / "scratch"), "failed_cases": tmp_path / "failed"}
        flow.settings = OpenFoamSettings(**places | settings)
        return flow

    return make


@pytest.fixture
def mpirun(need):
    need(shutil.which("mpirun"), "mpirun is not installed")
    if b"Open MPI" not in subprocess.check_output(["mpirun", "--version"]):
        return ["mpirun", "-launcher", "fork", "-hosts", "127.0.0.1", "-np", "{ranks}"]
    sharing = ["--oversubscribe", "--mca", "mpi_yield_when_idle", "1"]
    return ["mpirun", "--allow-run-as-root", *sharing, "-np", "{ranks}"]


def stirring(flow, size):
    y, z = flow.meshes["cell"].centres.T
    return size * np.outer(np.sin(7 * y) * np.sin(5 * z), [0, 1, 1, 1, 1, -1])


def solvers_in(folder):
    """The living processes that were started in a scratch folder."""
    found = []
    for process in psutil.process_iter():
        with suppress(psutil.Error):
            if process.cwd().startswith(str(folder)):
                found.append(process)
    return found


def wait_for(condition):
    for _ in range(2400):
        if result := condition():
            return result
        time.sleep(0.05)
    pytest.fail("waited in vain")


def running(folder):
    """The simpleFoam processes in a scratch folder, once they iterate."""
    with suppress(psutil.Error, OSError):
        if any("Time = 2\n" in log.read_text() for log in folder.glob("*/log.simpleFoam")):
            return [process for process in solvers_in(folder) if process.name() == "simpleFoam"]
    return []


def test_a_diverging_solve_leaves_a_case_to_rerun(level, folder, tmp_path):
    flow = level()
    with pytest.raises(NotConverged, match="diverged") as caught:
        flow.solve(0 * flow.baseline.nu_t, stirring(flow, 1e100))
    kept = Path(re.search(r"kept \((.*)\)", str(caught.value))[1])
    assert kept.parent == tmp_path / "failed"
    assert "Time = 1\n" in (kept / "log.simpleFoam.1").read_text()
    assert not any(path.is_symlink() for path in kept.rglob("*"))
    assert not any((tmp_path / "scratch").iterdir())
    folder(kept).edit("system/controlDict", "endTime 2000", "endTime 1")
    assert "Solving for Uy" in folder(kept).run("simpleFoam")


def test_reaching_the_last_iteration_is_not_convergence(level):
    flow = level(max_iterations=40)
    with pytest.raises(NotConverged, match="max_iterations = 40"):
        flow.solve(0 * flow.baseline.nu_t, stirring(flow, 1e-3))


def test_a_solve_that_diverges_at_first_is_ramped_to_the_same_answer(level, gap):
    flow = level()
    given = 0 * flow.baseline.nu_t, stirring(flow, 1e-4)
    direct = flow.solve(*given).quantities
    rash = flow.solved.case.with_entries("system/fvSolution", levelRelaxation=[0.9])
    rash = rash.with_entries("system/fvSolution", relaxationFactors={"fields": {"p": 1.9}})
    flow.solved = type(flow.solved)(rash, flow.solved.mesh, flow.solved.gradient)
    ramps, ramp = [], flow._ramp
    flow._ramp = lambda *arguments: ramps.append(1) or ramp(*arguments)
    assert gap(flow.solve(*given).quantities["u"], direct["u"]) < 5e-3
    assert ramps


def test_the_time_limit(level, tmp_path):
    flow = level(time_limit=1e-3)
    with pytest.raises(TimedOut, match=r"time limit of 0.001 s.*kept"):
        flow.solve(0 * flow.baseline.nu_t, None)
    assert not solvers_in(tmp_path / "scratch")


def test_a_baseline_that_fails_gives_openfoams_words(diffuser, tmp_path):
    diffuser.edit("0/k", "kqRWallFunction", "kWallFunktion")
    with pytest.raises(RunError, match=r"baseline of level 0.*Unknown patchField type kWallFunk"):
        diffuser.solver({"failed_cases": tmp_path}).prepare(0, None)


def test_failed_samples_are_stored_with_their_case(tmp_path):
    text = (shipped("catalogs") / "duct-rrst-1.toml").read_text()
    (tmp_path / "s.toml").write_text(f'{text}\n[openfoam]\ntime_limit = 1e-3\nfailed_cases = "f"')
    study = Study.load(tmp_path / "s.toml", solver="openfoam")
    with pytest.raises(RunError, match="time limit") as caught:
        study.run(tmp_path / "out.zarr", samples=[30], workers=0)
    assert str(tmp_path / "f") in str(caught.value)


ENDLESS = """
import pickle, sys
from mlmcx._openfoam.convergence import Monitor
Monitor.converged = lambda *_: False
flow = pickle.load(sys.stdin.buffer)
flow.solve(flow.baseline.nu_t, None)
"""


@pytest.mark.parametrize(
    ("how", "ranks", "family"),
    [
        (signal.SIGKILL, 1, False),
        (signal.SIGKILL, 1, True),
        (signal.SIGINT, 1, False),
        (signal.SIGKILL, 2, False),
    ],
)
def test_no_solver_outlives_its_worker(level, tmp_path, how, ranks, family, request):
    mpi = {"ranks": ranks, "mpirun": request.getfixturevalue("mpirun")} if ranks > 1 else {}
    scratch, pickled = tmp_path / "scratch", pickle.dumps(level(max_iterations=10**8, **mpi))
    listen = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)"
    command = [sys.executable, "-c", listen + ENDLESS]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stderr=subprocess.DEVNULL) as worker:
        try:
            worker.stdin.write(pickled)
            worker.stdin.close()
            assert len(wait_for(lambda: running(scratch))) == ranks
        finally:
            descendants = psutil.Process(worker.pid).children(recursive=True) if family else []
            for process in [worker, *descendants]:
                with suppress(psutil.Error):
                    process.send_signal(how)
    wait_for(lambda: not solvers_in(scratch) and not any(scratch.iterdir()))


def test_a_solver_killed_from_outside_is_started_again(level, tmp_path, monkeypatch):
    flow = level(max_iterations=10**8)
    given = 0 * flow.baseline.nu_t, stirring(flow, 1e-3)
    expected = flow.solve(*given).quantities
    with ThreadPoolExecutor(1) as pool, monkeypatch.context() as patch:
        patch.setattr("mlmcx._openfoam.convergence.Monitor.converged", lambda *_: False)
        solve = pool.submit(flow.solve, *given)
        killed = wait_for(lambda: running(tmp_path / "scratch"))
        killed[0].kill()
        psutil.wait_procs(killed)
        time.sleep(0.6)
        patch.undo()
    np.testing.assert_array_equal(solve.result().quantities["u"], expected["u"])


def test_a_level_solves_alike_anywhere_and_its_time_is_counted(level, tmp_path, monkeypatch):
    flow = level()
    given = flow.baseline.nu_t / 2, stirring(flow, 1e-3)
    before = os.times()
    here = flow.solve(*given).quantities
    assert os.times().children_user > before.children_user
    (tmp_path / "file").touch()
    monkeypatch.setenv("MLMCX_CACHE", str(tmp_path / "file" / "no cache can be here"))
    there = pickle.loads(pickle.dumps(flow)).solve(*given).quantities
    for name, values in here.items():
        np.testing.assert_array_equal(there[name], values)


@pytest.mark.parametrize("before", ["", "echo FOAM FATAL ERROR;"])
def test_a_launcher_that_fails_is_no_failed_sample(level, before):
    """An OpenFOAM without its MPI library ends with an error of its own."""
    flow = level(ranks=2, mpirun=["sh", "-c", f"{before} echo There are not enough slots.; exit 1"])
    with pytest.raises(RunError, match=r"sh did not start simpleFoam: There are not.*cores_per_w"):
        flow.solve(flow.baseline.nu_t, None)


def test_mpi_gives_the_serial_answer(level, mpirun, gap, tmp_path, monkeypatch):
    monkeypatch.setenv("FOAM_FILEHANDLER", "collated")
    flow = level()
    given = flow.baseline.nu_t / 2, stirring(flow, 1e-3)
    serial = flow.solve(*given).quantities
    spaced = str(tmp_path / "with space")
    flow = level(ranks=2, mpirun=mpirun, scratch=spaced)
    flow.warm_up()
    ended, check = [], Workspace.wait
    monkeypatch.setattr(Workspace, "wait", lambda w, p: (check(w, p), ended.append(p.process)))
    parallel = flow.solve(*given).quantities
    assert [process.returncode for process in ended] == [0, 0, 0]  # so the ranks were waited for
    for name, values in serial.items():
        assert gap(parallel[name], values) < 2e-3
