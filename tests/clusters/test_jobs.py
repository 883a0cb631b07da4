import json
import os
import re
import subprocess

import dask
import pytest

from mlmcx._clusters.batch import jobs_wanted
from mlmcx._clusters.connect import connect, submits_jobs
from mlmcx._clusters.jobs import JobPlan, job_script
from mlmcx._clusters.profile import Profile, load_profile
from mlmcx._errors import StudyError
from mlmcx._resources import shipped


def profile(folder, **keys):
    file = folder / "runner.toml"
    file.write_text("".join(f"{key} = {json.dumps(value)}\n" for key, value in keys.items()))
    return file


@pytest.mark.parametrize("name", ["local", "slurm", "pbs"])
def test_every_commented_key_of_a_shipped_profile_is_valid(name, tmp_path):
    lines = (shipped("runners") / f"{name}.toml").read_text().splitlines()
    keys = [line.removeprefix("# ") for line in lines if line.split()[2:3] == ["="]]
    (tmp_path / "all.toml").write_text("\n".join([f'kind = "{name}"', *keys]))
    given = load_profile(tmp_path / "all.toml").model_fields_set
    assert load_profile(name).kind == name
    assert submits_jobs(name) == (name != "local")
    assert name == "local" or given == set(Profile.model_fields)


def test_the_profile_overrides_the_users_dask_configuration(tmp_path):
    site = {
        "queue": "site",
        "account": "a1",
        "cores": 12,
        "memory": "3 GiB",
        "walltime": "1-02",
        "job-script-prologue": ["source site.sh"],
        "job-extra-directives": ["--qos=low"],
        "worker-extra-args": ["--worker-port", "9000:9100"],
    }
    with dask.config.set({f"jobqueue.slurm.{key}": value for key, value in site.items()}):
        script = job_script(profile(tmp_path, kind="slurm", queue="mine", directives=["-C fast"]))
    for directive in ("-p mine", "-A a1", "--ntasks=12", "--mem=3G", "-t 26:00:00"):
        assert f"#SBATCH {directive}\n" in script
    for text in ("--qos=low", "-C fast", "source site.sh", "9000:9100", "--nworkers 12", "tls://"):
        assert text in script


SLOTS = "--nodes=1 | --ntasks=4 | --cpus-per-task=1"


@pytest.mark.parametrize(
    ("kind", "keys", "config", "expected"),
    [
        ("slurm", {}, {}, f"--mem=8G | {SLOTS}"),
        ("slurm", {"memory": False}, {"memory": "1 GB"}, SLOTS),
        ("slurm", {"directives": ["--mem-per-cpu 1G"]}, {}, f"{SLOTS} | --mem-per-cpu 1G"),
        ("slurm", {}, {"job-extra-directives": ["--mem=0"]}, f"{SLOTS} | --mem=0"),
        ("slurm", {}, {"job-directives-skip": ["--mem"]}, SLOTS),
        ("slurm", {"memory": False}, {"job-cpu": 8}, SLOTS.replace("4", "8")),
        (
            "slurm",
            {"directives": ["--mem-bind=local"]},
            {},
            f"--mem=8G | {SLOTS} | --mem-bind=local",
        ),
        (
            "slurm",
            {"directives": ["--ntasks-per-core=1"]},
            {},
            f"--mem=8G | {SLOTS} | --ntasks-per-core=1",
        ),
        ("slurm", {"directives": ["-c 8"]}, {}, "-n 1 | --cpus-per-task=4 | --mem=8G | -c 8"),
        ("slurm", {}, {"job-directives-skip": ["--cpus-per-task"]}, "-n 1 | --mem=8G"),
        ("pbs", {}, {}, "-V | -l select=1:ncpus=4:mpiprocs=4:mem=8192MB"),
        ("pbs", {"memory": False}, {}, "-V | -l select=1:ncpus=4:mpiprocs=4"),
        ("pbs", {"directives": ["-l select=1:model=a"]}, {}, "-V | -l select=1:model=a"),
        ("pbs", {"directives": ["-l nodes=1:ppn=4"]}, {}, "-V | -l nodes=1:ppn=4"),
        ("pbs", {"directives": ["-l mem=4GB,ncpus=4"]}, {}, "-V | -l mem=4GB,ncpus=4"),
        ("pbs", {"directives": ["-l mem=4GB"]}, {}, "-V | -l nodes=1:ppn=4 | -l mem=4GB"),
        ("pbs", {}, {"resource-spec": "nodes=1"}, "-V | -l nodes=1"),
        ("pbs", {"directives": ["-lselect=2"]}, {"resource-spec": "nodes=1"}, "-V | -lselect=2"),
        ("pbs", {}, {"job-directives-skip": ["select", "-V"]}, ""),
    ],
)
def test_the_users_requests_replace_ours(tmp_path, kind, keys, config, expected):
    with dask.config.set({f"jobqueue.{kind}.{key}": value for key, value in config.items()}):
        script = job_script(profile(tmp_path, kind=kind, **keys))
    header = re.findall(r"^#(?:SBATCH|PBS) (?!-[JNtoj] |-l walltime)(.*)", script, re.M)
    assert " | ".join(header) == expected


@pytest.mark.parametrize(
    ("kind", "directives", "seconds"),
    [
        ("slurm", ["--time=1-02:00:00"], 26 * 3600),
        ("slurm", ["--time 5", "-C fast -t90"], 90 * 60),
        ("slurm", ["--time-min=5", "--time=0"], 3600),
        ("pbs", ["-l place=excl,walltime=04:00:00"], 4 * 3600),
        ("pbs", ["-l walltime=600", "-l soft_walltime=60"], 600),
    ],
)
def test_the_workers_leave_by_the_wall_time_of_a_directive(tmp_path, kind, directives, seconds):
    script = job_script(profile(tmp_path, kind=kind, walltime="01:00:00", directives=directives))
    assert f"MLMCX_JOB_END=$(($(date +%s) + {seconds - 30}))" in script


@pytest.mark.parametrize("kind", ["slurm", "pbs"])
def test_values_reach_the_job_as_text(kind, tmp_path):
    odd = "a b'\";$(touch x)`touch x`"
    folder = tmp_path / odd
    (folder / "mlmcx-RUN").mkdir(parents=True)
    python = folder / "python"
    python.write_text('#!/bin/sh\nprintf "%s\\n" "$TMPDIR" "$@"\n')
    python.chmod(0o755)
    keys = {"python": str(python), "shared": odd, "scratch": f"$NODE/{odd}", "modules": [odd]}
    setup = ['module() { printf "%s\\n" "$2"; }']
    with dask.config.set({f"jobqueue.{kind}.job-script-prologue": setup}):
        script = job_script(profile(tmp_path, kind=kind, **keys))
    node = tmp_path / "node disk"
    subprocess.run(["bash", "-c", script], env={**os.environ, "NODE": str(node)}, check=True)
    said = (folder / "mlmcx-RUN" / "mlmcx-RUN-1.log").read_text().splitlines()
    assert said[:2] == [odd, str(node / odd)]
    assert said[said.index("--local-directory") + 1] == str(node / odd)
    assert said[said.index("--tls-key") + 1] == str(folder / "mlmcx-RUN" / "worker.key")


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"waltime": "01:00:00"}, "Did you mean 'walltime'"),
        ({"walltime": "90"}, "HH:MM:SS"),
        ({"walltime": "00:00:00"}, "at least 10 seconds"),
        ({"memory": "16"}, "such as"),
        ({"memory": True}, "or false"),
        ({"memory": 0}, "or false"),
        ({"queue": "a\n#SBATCH -N 9"}, "one word"),
        ({"directives": ["-C a\nrm x"]}, "one line"),
        ({"cores": 2, "cores_per_worker": 4}, "at most cores"),
        ({"kind": "local", "queue": "a"}, "no use for queue"),
    ],
)
def test_a_bad_profile_names_its_fault(tmp_path, keys, words):
    with pytest.raises(StudyError, match=words):
        job_script(profile(tmp_path, **{"kind": "slurm", **keys}))


def test_a_machine_without_the_batch_system_says_so(monkeypatch, tmp_path):
    monkeypatch.setenv("PATH", str(tmp_path))
    with pytest.raises(StudyError, match="qsub, which is not on PATH"):
        connect(runner="pbs")


@pytest.mark.parametrize(
    ("keys", "tasks", "seconds", "jobs", "workers_each"),
    [
        ({}, 0, 0, 0, 4),
        ({}, 1000, 1, 1, 4),
        ({}, 1000, 12 * 60, 3, 4),
        ({}, 5, 1e9, 2, 4),
        ({}, 1000, None, 10, 4),
        ({"workers": 3}, 1000, None, 1, 3),
        ({"workers": 50, "cores": 16}, 1000, None, 3, 16),
        ({"jobs": 2, "cores": 16, "cores_per_worker": 8}, 1000, None, 2, 2),
    ],
)
def test_jobs_follow_the_work_left(keys, tasks, seconds, jobs, workers_each):
    plan = JobPlan(Profile(kind="slurm", **keys))
    assert (jobs_wanted(plan, tasks, seconds), plan.processes) == (jobs, workers_each)
