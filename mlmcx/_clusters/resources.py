"""The lines of a job's header that ask for cores and memory.

dask-jobqueue asks for one task with many cores, where MPI finds a single slot. These ask for a
slot on each core, and give way to a user's directives that ask for the same thing.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field

from dask.utils import parse_bytes
from dask_jobqueue.pbs import pbs_format_bytes_ceil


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
        if memory is not None and not _any(r"(^|\s)-l\s*(\S*,)?mem=", given):
            chunk += f":mem={pbs_format_bytes_ceil(parse_bytes(memory))}"
        request.added.append(f"-l {spec or chunk}")
    return request


def _any(pattern: str, directives: Sequence[str]) -> bool:
    return any(re.search(pattern, directive) for directive in directives)
