"""What one driver can take: the ceilings of the archive's writer and of Dask's scheduler.

Both live in the driver's process. The writer is set beside plain synced files of the same
bytes. The scheduler's ceiling is the inverse of the driver's CPU time for a task or a byte, so
it does not depend on how many workers this machine can run.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path

import dask
import numpy as np
from distributed import as_completed
from distributed.security import Security

from mlmcx._clusters.scheduler import LOOPBACK, start_scheduler
from mlmcx._model import Layout, Quantity
from mlmcx._storage.batch import Batch
from mlmcx._storage.chunks import CHUNK_BYTES
from mlmcx._storage.writer import Writer

FIELDS = ("u", "v", "w")


def write_archive(folder, cells, rows, total_bytes):
    """Seconds, samples and files for batches of ``rows`` that arrive slightly out of order."""
    rng = np.random.default_rng(0)
    quantities = {q: Quantity("cell", q) for q in FIELDS} if cells else {"q": Quantity(None, "q")}
    values = {q: rng.standard_normal((rows, cells) if cells else rows) for q in quantities}
    cost, status = rng.random(rows), np.zeros(rows, np.int8)
    batches = max(1, int(total_bytes // (rows * sample_bytes(cells))))
    order = np.argsort(np.arange(batches) + rng.uniform(0, 4, batches))
    start = time.perf_counter()
    with Writer(folder, {"seed": 0}) as writer:
        writer.define_level(0, Layout(1.0, quantities, sizes={"cell": cells}))
        for index in order:
            # Fresh values, as compression would find the repeats.
            fine = {q: column * (1 + index / batches) for q, column in values.items()}
            ids = np.arange(index * rows, (index + 1) * rows)
            writer.add(Batch(0, ids, fine, None, cost + index, status))
            writer.checkpoint()
    seconds = time.perf_counter() - start
    return seconds, batches * rows, sum(len(files) for *_, files in os.walk(folder))


def sample_bytes(cells):
    return 8 * (len(FIELDS) * cells or 1) + 11


def plain_files(folder, total_bytes):
    """Bytes a second into synced files of a chunk's size."""
    data, count = os.urandom(CHUNK_BYTES), max(1, int(total_bytes // CHUNK_BYTES))
    start = time.perf_counter()
    for index in range(count):
        with open(Path(folder, str(index)), "wb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
    return count * len(data) / (time.perf_counter() - start)


def writer_table(total_bytes, parent):
    print("| sample | samples | files | samples/s | MB/s | of plain files' speed |")
    print("|---|--:|--:|--:|--:|--:|")
    with tempfile.TemporaryDirectory(dir=parent) as folder:
        plain = plain_files(folder, total_bytes)
    rates = []
    for cells, rows in [(0, 10_000), (256, 200), (65_536, 1)]:
        with tempfile.TemporaryDirectory(dir=parent) as folder:
            seconds, samples, files = write_archive(folder, cells, rows, total_bytes)
        rates.append(samples * sample_bytes(cells) / seconds)
        name = f"{len(FIELDS)} fields of {cells} cells" if cells else "one scalar"
        print(
            f"| {name} | {samples} | {files} | {samples / seconds:,.0f} | "
            f"{rates[-1] / 1e6:.0f} | {rates[-1] / plain:.2f} |"
        )
    return rates[1]


@contextmanager
def one_worker(tls):
    """A client of the driver's own kind of scheduler, with a worker in another process."""
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        security = Security.temporary() if tls else None
        scheduler = start_scheduler({"host": LOOPBACK}, dashboard=False, security=security)
        client = stack.enter_context(scheduler)
        command = [sys.executable, "-m", "distributed.cli.dask_worker", client.scheduler.address]
        command += ["--no-nanny", "--nthreads=1", f"--host={LOOPBACK}", "--no-dashboard"]
        command += [f"--dashboard-address={LOOPBACK}:0", f"--local-directory={folder}"]
        for key in ("ca_file", "cert", "key") if tls else ():
            (folder / key).write_text(security.get_tls_config_for_role("worker")[key])
            command.append(f"--tls-{key.replace('_', '-')}={folder / key}")
        worker = stack.enter_context(subprocess.Popen(command, stderr=subprocess.DEVNULL))
        stack.callback(worker.kill)
        client.wait_for_workers(1, timeout=120)
        yield client


def cpu_per_task(client, size, count):
    """The driver's CPU seconds to submit a task and fetch its result of ``size`` bytes."""

    def submit():
        return client.compute(dask.delayed(np.ones)(size // 8), optimize_graph=False)

    submit().result()
    start = time.process_time()
    flying = as_completed([submit() for _ in range(8)], loop=client.loop)
    for done, future in enumerate(flying, start=1):
        future.result()
        if done <= count:
            flying.add(submit())
    return (time.process_time() - start) / done


def scheduler_table(tasks):
    print("| connection | tasks/s | MB/s |\n|---|--:|--:|")
    size = 4 * 2**20
    for tls in (False, True):
        with one_worker(tls) as client:
            task = cpu_per_task(client, 8, tasks)
            byte = (cpu_per_task(client, size, tasks // 10) - task) / size
        print(f"| {'TLS' if tls else 'TCP'} | {1 / task:.0f} | {1e-6 / byte:.0f} |")
    return task, byte


def workers_table(task, byte):
    """Workers that keep the driver half busy, if a task is a sample or a second of samples."""
    print("| seconds a sample | bytes a sample | workers |\n|--:|--:|--:|")
    for seconds, size in [(0.005, 20), (0.005, 6e3), (0.1, 1e5), (1, 2e6), (60, 2e6), (600, 1e8)]:
        load = task / max(seconds, 1) + byte * size / seconds
        print(f"| {seconds:g} | {size:,.0f} | {float(f'{0.5 / load:.2g}'):,.0f} |")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--megabytes", type=float, default=1000, help="written for each row")
    parser.add_argument("--tasks", type=int, default=1000, help="tasks timed for each connection")
    parser.add_argument("--folder", help="where to write; the temporary folder by default")
    options = parser.parse_args()
    written = writer_table(options.megabytes * 1e6, options.folder)
    print()
    task, byte = scheduler_table(options.tasks)
    print()
    workers_table(task, byte + 1 / written)


if __name__ == "__main__":
    main()
