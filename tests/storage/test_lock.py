import os
import subprocess
import sys
import time

import pytest

from mlmcx._errors import ArchiveError
from mlmcx._storage import lock
from mlmcx._storage.reader import read

HOLDER = """
import pathlib, sys
from mlmcx._storage.lock import Lock
Lock(pathlib.Path(sys.argv[1])).acquire()
print(flush=True)
sys.stdin.read()
"""


def test_a_live_process_is_respected_and_a_killed_one_is_not(toy):
    toy.fill(1)
    command = [sys.executable, "-c", HOLDER, toy.path / ".writer"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder:
        holder.stdout.readline()
        assert read(toy.path).state == "running"
        with pytest.raises(ArchiveError, match=f"being written by process {holder.pid}"):
            toy.fill(2)
        holder.kill()
    assert read(toy.path).state != "running"
    toy.fill(2)


def test_a_second_writer_in_one_process_is_refused_and_harms_nothing(toy):
    with toy.writer() as w:
        toy.define(w, 1)
        with pytest.raises(ArchiveError, match="being written"):
            toy.fill(1)
        w.add(toy.batch(0, [0]))
    assert toy.check() == [[0]]


def test_a_reused_process_id_is_not_the_owner(toy):
    toy.fill(1)
    *start, _birth, token = lock.Lock(toy.path).name.split(",")
    (toy.path / ".writer").mkdir()
    (toy.path / ".writer" / ",".join([*start, "1", token])).touch()
    toy.fill(2)


@pytest.fixture
def elsewhere(monkeypatch):
    """Make a writer whose lock seems to come from another host."""
    monkeypatch.setattr(lock, "HEARTBEAT", 0.05)

    def make(toy):
        with monkeypatch.context() as patch:
            patch.setattr(lock.socket, "gethostname", lambda: "login,2")
            return toy.writer()

    return make


def test_a_heartbeat_from_another_host_is_respected(toy, elsewhere):
    with elsewhere(toy), pytest.raises(ArchiveError, match="on login,2"):
        toy.fill(1)


@pytest.mark.parametrize("age", [0, 3600])
def test_a_silent_host_is_replaced_and_can_write_no_more(toy, elsewhere, monkeypatch, age):
    monkeypatch.setattr(lock, "HEARTBEAT", 5)
    monkeypatch.setattr(lock.Lock, "_beat", lambda _: None)
    monkeypatch.setattr(lock, "EXPIRY", 600 if age else 0.2)
    with pytest.raises(ArchiveError, match="lost its lock"), elsewhere(toy) as suspended:
        toy.define(suspended, 1)
        (claim,) = toy.path.glob(".writer/lock,*")
        os.utime(claim, (time.time() - age,) * 2)
        toy.fill(3)
        suspended.add(toy.batch(0, [0]))
    assert toy.check() == toy.check(consolidated=False) == [[0, 0, 0]]
