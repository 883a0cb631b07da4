"""One writer at a time, also across the hosts of a shared file system.

File locks are often off or local to a host there, so each contender creates a file named after
itself and then looks for others. An owner on this machine is alive if its process is. One
elsewhere is alive while it keeps touching its file. Ages are measured on the file system's
clock, so the hosts' clocks need not agree.
"""

import hashlib
import os
import socket
import threading
import time
import uuid
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import quote, unquote

import psutil

from mlmcx._errors import ArchiveError

HEARTBEAT = 2.0
EXPIRY = 60.0


@dataclass(frozen=True)
class _Claim:
    file: Path
    host: str
    machine: str
    pid: int
    birth: str

    def touched(self) -> float:
        """Opening the file makes NFS fetch its attributes afresh."""
        with self.file.open("rb") as file:
            return os.fstat(file.fileno()).st_mtime

    @property
    def local(self) -> bool:
        return self.machine == _machine()

    @property
    def running(self) -> bool:
        return _birth(self.pid) == self.birth


class Lock:
    """The right to write an archive, claimed in its work folder."""

    def __init__(self, folder: Path) -> None:
        host, pid = quote(socket.gethostname()[:64], safe=""), os.getpid()
        self.name = f"lock,{host},{_machine()},{pid},{_birth(pid)},{uuid.uuid4().hex[:8]}"
        self._file = folder / self.name
        self._released = threading.Event()

    def acquire(self) -> None:
        folder = self._file.parent
        folder.mkdir(parents=True, exist_ok=True)
        self._file.touch(exist_ok=False)
        threading.Thread(target=self._beat, name="mlmcx-lock", daemon=True).start()
        for claim in _claims(folder):
            if claim.file == self._file:
                continue
            if claim.running if claim.local else self._beats(claim):
                raise ArchiveError(
                    f"{folder.parent} is being written by process {claim.pid} on {claim.host}. "
                    "Wait for that run or stop it, or write to another folder."
                )
            claim.file.unlink(missing_ok=True)

    @property
    def held(self) -> bool:
        return self._file.exists()

    def confirm(self) -> None:
        """Stop a writer that was taken for dead, such as one that was suspended."""
        if not self.held:
            raise ArchiveError(
                f"This run has lost its lock on {self._file.parents[1]}: the folder was moved, "
                "or another run took over while this one was suspended. Run again to resume."
            )

    def release(self) -> None:
        self._released.set()
        with suppress(OSError):
            self._file.unlink()

    def _beat(self) -> None:
        while not self._released.wait(HEARTBEAT):
            with suppress(OSError):
                os.utime(self._file)

    def _beats(self, claim: _Claim) -> bool:
        """Watch a claim from another host until it is renewed or expires."""
        with suppress(FileNotFoundError):
            first = claim.touched()
            os.utime(self._file)
            age = max(0.0, self._file.stat().st_mtime - first)
            expires = time.monotonic() + EXPIRY - age
            while time.monotonic() < expires:
                time.sleep(HEARTBEAT / 10)
                if claim.touched() != first:
                    return True
        return False


def is_locked(folder: Path) -> bool:
    """Whether a live writer seems to hold the lock. It neither waits nor writes."""
    for claim in _claims(folder):
        with suppress(OSError):
            if claim.running if claim.local else time.time() - claim.touched() < EXPIRY:
                return True
    return False


def _claims(folder: Path) -> Iterator[_Claim]:
    try:
        names = os.listdir(folder)
    except (FileNotFoundError, PermissionError):
        return
    for name in names:
        match name.split(","):
            case ["lock", host, machine, pid, birth, _] if pid.isdecimal():
                yield _Claim(folder / name, unquote(host), machine, int(pid), birth)


def _machine() -> str:
    """Equal for processes that can see each other: one host, one boot, one container."""
    parts = [socket.gethostname()]
    with suppress(OSError):
        parts.append(Path("/proc/sys/kernel/random/boot_id").read_text())
        parts.append(os.readlink("/proc/self/ns/pid"))
    return hashlib.sha256("".join(parts).encode()).hexdigest()[:12]


def _birth(pid: int) -> str | None:
    """What tells a live process from an earlier one with its id. None if it is dead."""
    try:
        process = psutil.Process(pid)
        if process.status() == psutil.STATUS_ZOMBIE:
            return None
        if psutil.LINUX:  # ticks since boot, which setting the clock does not change
            return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[19]
        return f"{process.create_time():.0f}"
    except (psutil.NoSuchProcess, FileNotFoundError, ProcessLookupError):
        return None
