"""The jobs that a profile asks for, and their scripts."""

import os
import re
import site
import sys
from pathlib import Path
from shlex import quote
from typing import Any

import dask

from mlmcx._cache import cache_folder
from mlmcx._clusters import wall_time
from mlmcx._clusters.pool import WORKER_ENVIRONMENT
from mlmcx._clusters.profile import Profile, load_profile
from mlmcx._clusters.resources import given_wall_time, pbs_request, sbatch_variables, slurm_request
from mlmcx._clusters.systems import SYSTEMS
from mlmcx._errors import StudyError

TLS_FILES = {"--tls-ca-file": "ca.pem", "--tls-cert": "worker.pem", "--tls-key": "worker.key"}
_DEFAULT_CORES, _DEFAULT_JOBS, _GIB_PER_CORE = 4, 10, 2
_LEAVING_SECONDS = 30


class JobPlan:
    """A batch profile, completed from the user's dask-jobqueue configuration and defaults."""

    def __init__(self, profile: Profile) -> None:
        self.profile = profile
        self.system = SYSTEMS[profile.kind]
        each = profile.cores_per_worker or 1
        self.cores = int(profile.cores or self.setting("cores") or max(_DEFAULT_CORES, each))
        self.processes = max(1, self.cores // each)
        if not (profile.cores or profile.cores_per_worker) and self.setting("processes"):
            self.processes = int(self.setting("processes"))
        if profile.workers and profile.workers < self.processes:
            self.cores = self.cores * profile.workers // self.processes
            self.processes = profile.workers
        by_workers = profile.workers // self.processes if profile.workers else None
        self.max_jobs = min(filter(None, (profile.jobs, by_workers)), default=_DEFAULT_JOBS)
        self._directives = [*self.setting("job-extra-directives"), *profile.directives]
        walltime = given_wall_time(profile.kind, self._directives) or profile.walltime
        self.walltime = _seconds(str(walltime or self.setting("walltime")), profile.kind)
        self.usable_seconds = self.walltime - min(_LEAVING_SECONDS, self.walltime // 10)
        self.memory = (
            profile.memory or self.setting("memory") or f"{_GIB_PER_CORE * self.cores} GiB"
        )
        self.interface = profile.interface or self.setting("interface")
        self.shared = profile.shared or self._path("shared-temp-directory") or cache_folder()
        self.logs = profile.logs or self._path("log-directory")

    def setting(self, key: str) -> Any:
        return dask.config.get(f"jobqueue.{self.profile.kind}.{key}", None)

    def _path(self, key: str) -> Path | None:
        value = self.setting(key)
        return Path(os.path.expandvars(value)).expanduser().absolute() if value else None

    def log(self, name: str, folder: Path) -> Path:
        return (self.logs or folder) / f"{name}.log"

    def script(self, name: str, scheduler: str, folder: Path) -> str:
        """The script of one job. ``folder`` holds the run's certificates."""
        profile = self.profile
        directives, skipped = self._header()
        python = profile.python or self.setting("python")
        configured_name = self.setting("name")
        minutes, seconds = divmod(self.walltime, 60)
        job = self.system.job(
            scheduler=quote(scheduler),
            name=name,
            job_name="mlmcx" if configured_name == "dask-worker" else configured_name,
            queue=profile.queue,
            account=profile.account,
            cores=self.cores,
            processes=self.processes,
            memory=self.memory,
            walltime=f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}",
            interface=self.interface,
            # With exec, the job lasts until the workers have answered a signal.
            python=f"exec {_expandable(python) if python else quote(sys.executable)}",
            local_directory=_expandable(profile.scratch) if profile.scratch else None,
            worker_extra_args=[*self.setting("worker-extra-args"), *self._arguments(folder)],
            job_script_prologue=self._prologue(self.log(name, folder)),
            job_directives_skip=skipped,
            job_extra_directives=directives,
        )
        return f"{job.job_script().rstrip()}\n"

    def conflicting_variables(self) -> set[str]:
        """The environment variables that sbatch would put above what the profile asks for."""
        profile = self.profile
        keys = {"-A": profile.account, "-p": profile.queue, "--mem": profile.memory}
        asked = [option for option, value in keys.items() if value is not None]
        return sbatch_variables([*asked, *profile.directives])

    def _header(self) -> tuple[list[str], list[str]]:
        """The directives to add to dask-jobqueue's, and text that marks those of its to drop."""
        given, prefix = self._directives, self.system.directive
        skipped = list(self.setting("job-directives-skip"))
        memory = None if self.profile.memory is False else self.memory
        if self.profile.kind == "slurm":
            request = slurm_request(self.setting("job-cpu") or self.cores, memory, given + skipped)
        else:
            request = pbs_request(self.cores, memory, given, self.setting("resource-spec"))
        added = [
            line for line in request.added if not any(s in f"{prefix} {line}" for s in skipped)
        ]
        return (
            [*added, *self.system.no_logs, *given],
            [*skipped, *request.dropped, f"{prefix} -o ", f"{prefix} -e "],
        )

    def _arguments(self, folder: Path) -> list[str]:
        """These follow dask-jobqueue's own, and so override them.

        The batch system limits memory. Dask would pause a worker for good over a large sample.
        """
        arguments = ["--nthreads", "1", "--memory-limit", "0", "--preload", wall_time.__name__]
        arguments += ["--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
        if self.profile.tls:
            arguments += ["--protocol", "tls"]
            for flag, file in TLS_FILES.items():
                arguments += [flag, quote(str(folder / file))]
        return arguments

    def _prologue(self, log: Path) -> list[str]:
        profile = self.profile
        lines = [
            f"exec >>{quote(str(log))} 2>&1",
            f"export {wall_time.JOB_END}=$(($(date +%s) + {self.usable_seconds}))",
            f"cd {quote(os.getcwd())}",
            *self.setting("job-script-prologue"),
            *(f"module load {quote(module)} || exit" for module in profile.modules),
            *(f"export {name}={quote(value)}" for name, value in WORKER_ENVIRONMENT.items()),
            "export DASK_DISTRIBUTED__WORKER__DAEMON=False",
            *profile.setup,
        ]
        if paths := _own_import_paths():
            lines.append(
                f'export PYTHONPATH={quote(":".join(paths))}"${{PYTHONPATH:+:$PYTHONPATH}}"'
            )
        if profile.scratch:
            lines += [f"export TMPDIR={_expandable(profile.scratch)}", 'mkdir -p "$TMPDIR" || exit']
        return lines


def job_script(runner: str | os.PathLike[str], workers: int | None = None) -> str:
    """The script that a run would submit. Nothing is started or submitted."""
    profile = load_profile(runner, workers)
    plan = JobPlan(profile)
    address = f"{'tls' if profile.tls else 'tcp'}://SCHEDULER:PORT"
    return plan.script("mlmcx-RUN-1", address, plan.shared / "mlmcx-RUN")


def _seconds(walltime: str, kind: str) -> int:
    """A wall time as the batch system reads it: a bare number is minutes to SLURM only."""
    match = re.fullmatch(r"(?:(\d+)-)?(\d+(?::\d+){0,2})", walltime.strip())
    parts = [int(part) for part in match[2].split(":")] if match else []
    if match and match[1]:
        parts = [24 * int(match[1]) + parts[0], *parts[1:], 0, 0][:3]
    elif len(parts) == 1 and kind == "slurm":
        parts.append(0)
    seconds = sum(part * 60**power for power, part in enumerate(reversed(parts)))
    if seconds < 10:
        raise StudyError(
            f'The wall time {walltime!r} should be "HH:MM:SS", and at least 10 seconds. '
            "Set walltime in the runner profile."
        )
    return int(seconds)


def _expandable(text: str) -> str:
    """Quote a path for the shell, leaving only a leading ~, $NAME and ${NAME} to expand."""
    pieces = re.split(r"\$(\w+|\{\w+\})", re.sub(r"^~(?=/|$)", "$HOME", text))
    return "".join(
        f'"${{{piece.strip("{}")}}}"' if odd % 2 else quote(piece)
        for odd, piece in enumerate(pieces)
        if piece
    )


def _own_import_paths() -> list[str]:
    """The driver's import path outside Python's installation, such as its script's folder."""
    installed = (sys.prefix, sys.base_prefix, site.getuserbase())
    paths = (Path(entry).absolute() for entry in sys.path)
    own = (p for p in paths if p.exists() and not any(map(p.is_relative_to, installed)))
    return list(dict.fromkeys(map(str, own)))
