"""What a job's header asks for, and which of two requests for the same thing holds.

dask-jobqueue asks for one task with many cores, where MPI finds a single slot. These lines ask
for a slot on each core, and give way to a user's directives that ask for the same thing.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field

from dask.utils import parse_bytes
from dask_jobqueue.pbs import pbs_format_bytes_ceil

_WALL_TIME = {
    "slurm": r"(?:^|\s)(?:-t\s*|--time[=\s]\s*)([\d:-]+)",
    "pbs": r"(?:^|\s)-l\s*(?:\S*,)?walltime=([\d:]+)",
}
# sbatch's variable for an option is SBATCH_ and its long name, but for these.
_SBATCH_VARIABLES = {
    "A": ["ACCOUNT"],
    "C": ["CONSTRAINT"],
    "J": ["JOB_NAME"],
    "M": ["CLUSTERS"],
    "p": ["PARTITION"],
    "q": ["QOS"],
    **dict.fromkeys(
        ["mem", "mem-per-cpu", "mem-per-gpu"], ("MEM_PER_NODE", "MEM_PER_CPU", "MEM_PER_GPU")
    ),
}


@dataclass
class Request:
    """Directives to add to dask-jobqueue's header, and text that marks its lines to drop."""

    added: list[str] = field(default_factory=list)
    dropped: list[str] = field(default_factory=list)


def slurm_request(cores: int, memory: str | None, given: Sequence[str]) -> Request:
    """``given`` are the user's directives, and the parts of the header that the user skips."""
    request = Request()
    if not _any(r"(^|\s)(-[nc]|--ntasks(-per-node)?([=\s]|$))|cpus-per-task", given):
        request.dropped += ["#SBATCH -n 1", "#SBATCH --cpus-per-task="]
        request.added += ["--nodes=1", f"--ntasks={cores}", "--cpus-per-task=1"]
    if memory is None or _any(r"(^|\s)--mem(-per-[cg]pu)?[=\s]", given):
        request.dropped.append("#SBATCH --mem=")
    return request


def pbs_request(cores: int, memory: str | None, given: Sequence[str], spec: str | None) -> Request:
    """``spec`` is dask-jobqueue's ``resource-spec``. -V passes the environment on, as in SLURM."""
    request = Request(["-V"], [f"#PBS -l {spec or 'select='}"])
    if not _any(r"(^|\s)-l\s*(\S*,)?(select|nodes|ncpus)=", given):
        chunk = f"select=1:ncpus={cores}:mpiprocs={cores}"
        if _any(r"(^|\s)-l\s*(\S*,)?mem=", given):  # PBS Pro refuses that beside a select.
            chunk = f"nodes=1:ppn={cores}"
        elif memory is not None:
            chunk += f":mem={pbs_format_bytes_ceil(parse_bytes(memory))}"
        request.added.append(f"-l {spec or chunk}")
    return request


def given_wall_time(kind: str, given: Sequence[str]) -> str | None:
    """The limit that the last of the user's directives sets. Zero sets none."""
    found = [time for line in given for time in re.findall(_WALL_TIME[kind], line)]
    return found[-1] if found and found[-1].strip("0:-") else None


def sbatch_variables(directives: Sequence[str]) -> set[str]:
    """The environment variables that sbatch would put above these directives."""
    options = re.findall(r"(?:^|\s)(?:--([\w-]+)|-(\w))", " ".join(directives))
    return {
        f"SBATCH_{name}"
        for long, short in options
        for name in _SBATCH_VARIABLES.get(long or short, [long.upper().replace("-", "_")])
        if name
    }


def _any(pattern: str, directives: Sequence[str]) -> bool:
    return any(re.search(pattern, directive) for directive in directives)
