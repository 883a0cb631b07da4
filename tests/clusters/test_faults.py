"""Workers and drivers are killed at seeded moments, beside a plain xarray reader."""

import json
import time
from contextlib import suppress

import numpy as np
import psutil
import pytest

DRIVERS, WORKER_KILLS = 6, 3


@pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")
def test_no_committed_sample_is_lost_doubled_or_misread(script, until, all_end):
    rng, seen = np.random.default_rng(0), [[0, 0]]
    options = json.dumps({"samples": [10**5, 10**5], "workers": 2})

    def read_for(seconds):
        end = time.monotonic() + seconds
        while True:
            seen.append(script.lengths())
            if (left := end - time.monotonic()) <= 0:
                return sum(seen[-1])
            time.sleep(min(left, 0.15))

    for _ in range(DRIVERS):
        driver, before = script.start(options), sum(seen[-1])
        until(lambda before=before: script.workers() and read_for(0.2) > before)
        for _ in range(WORKER_KILLS):
            read_for(rng.uniform(0, 0.8))
            workers = until(script.workers)
            with suppress(psutil.NoSuchProcess):
                workers[int(rng.random() * len(workers))].kill()
        read_for(rng.uniform(0, 1.5))
        family = driver.children(recursive=True)
        assert driver.poll() is None
        driver.kill()
        read_for(0)
        all_end([driver, *family])

    script.slow.unlink()
    target = [length + 2000 for length in seen[-1]]
    driver = script.start(json.dumps({"samples": target, "workers": 2}))
    assert driver.communicate(timeout=300) == (None, b"")
    read_for(0)
    assert driver.returncode == 0 and seen[-1] == target
    assert (np.diff(seen, axis=0) >= 0).all()
    assert not script.workers()
