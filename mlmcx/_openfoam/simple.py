"""Running simpleFoam until its fields have converged."""

import re
import shutil
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from mlmcx._errors import NotConverged
from mlmcx._openfoam import syntax
from mlmcx._openfoam.case import Case
from mlmcx._openfoam.controls import control_file
from mlmcx._openfoam.convergence import INTERVAL, Monitor
from mlmcx._openfoam.fields import read_cells
from mlmcx._openfoam.workspace import Program, ProgramFailed, ProgramKilled, Workspace
from mlmcx._types import Floats

_TIME = re.compile(r"^Time = (\d+)\n", re.M)
_FLOATING_POINT = re.compile(r"\bnan\b|sigFpe::sigHandler|Continuity error", re.I)


def converge(
    work: Workspace, case: Case, *, tolerance: float, ranks: int, turbulent: bool = False
) -> Path:
    """Solve a case in a workspace that has its mesh, and return the converged time folder.

    simpleFoam writes at a fixed interval and is ended once a written time passes the test. So the
    result does not depend on how far it had got by then. A ``turbulent`` run is a baseline: its
    eddy viscosity has to converge as well as its velocity, and it may tremble more.
    """
    tremor = max(tolerance, work.settings.baseline_tremor if turbulent else 0)
    try:
        return _converge(work, case, Monitor(tolerance, tremor), ranks, turbulent)
    except ProgramKilled:
        # A batch system that ends a job signals its worker too: give it time, and blame no sample.
        for _ in range(30):
            work.pause(0.1)
        return _converge(work, case, Monitor(tolerance, tremor), ranks, turbulent)


def _converge(work: Workspace, case: Case, monitor: Monitor, ranks: int, turbulent: bool) -> Path:
    limit = work.settings.max_iterations
    clear_results(work.folder)
    shutil.rmtree(work.folder / "0", ignore_errors=True)
    work.write(
        case.files() | control_file(case.dictionaries["system/controlDict"], limit, INTERVAL)
    )
    parts = _decompose(work, ranks) if ranks > 1 else [work.folder]
    launcher = [word.replace("{ranks}", str(ranks)) for word in work.settings.mpirun]
    arguments, launcher = (["-parallel"], launcher) if ranks > 1 else ([], [])
    with work.start("simpleFoam", *arguments, launcher=launcher) as program:
        for time in _written_times(work, program):
            folders = [part / str(time) for part in parts]
            fields = [_gather(folders, "U")]
            fields += [case.nu + _gather(folders, "nut")] if turbulent else []
            if monitor.converged(fields):
                break
            for folder in folders:
                shutil.rmtree(folder)
        else:
            raise NotConverged(f"reached max_iterations = {limit}, {monitor}")
    if ranks > 1:
        work.run("reconstructPar", "-time", str(time))
        if (uniform := parts[0] / str(time) / "uniform").is_dir():
            shutil.copytree(uniform, work.folder / str(time) / "uniform", dirs_exist_ok=True)
    return work.folder / str(time)


def clear_results(folder: Path) -> None:
    """Remove what earlier runs wrote, but for their logs."""
    for entry in folder.iterdir():
        if re.fullmatch(r"[1-9]\d*|processor\d+|postProcessing", entry.name):
            shutil.rmtree(entry)


def _decompose(work: Workspace, ranks: int) -> list[Path]:
    entries = {"numberOfSubdomains": ranks, "method": "scotch"}
    work.write({"system/decomposeParDict": syntax.dumps("decomposeParDict", entries)})
    work.run("decomposePar")
    return [work.folder / f"processor{rank}" for rank in range(ranks)]


def _written_times(work: Workspace, program: Program) -> Iterator[int]:
    """Each time that simpleFoam writes, once its log shows that it has moved on."""
    time, wait = INTERVAL, 0.002
    while True:
        ended = program.process.poll() is not None
        log = program.tail()
        reached = max(map(int, _TIME.findall(log) or _TIME.findall(program.tail(10**5))), default=0)
        # Under MPI another rank may still be writing while the first starts the next iteration.
        complete = reached if program.process.returncode == 0 else reached - 2
        wait = min(wait * 1.2, 0.25) if time > complete else max(wait / 2, 0.002)
        while time <= complete:
            yield time
            time += INTERVAL
        if ended:
            return _check(program, reached)
        work.pause(wait)


def _check(program: Program, reached: int) -> None:
    try:
        program.check()
    except ProgramKilled:
        raise
    except ProgramFailed as error:
        if reached > 1 and _FLOATING_POINT.search(program.tail(40_000)):
            raise NotConverged(f"diverged by iteration {reached}") from error
        raise


def _gather(folders: list[Path], name: str) -> Floats:
    return np.concatenate([read_cells(folder, name, 1) for folder in folders])
