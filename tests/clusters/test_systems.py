"""Sites' habits, played by scripts that stand in for the batch system's commands."""

import pytest

from mlmcx._clusters import batch, submitted
from mlmcx._clusters.connect import connect
from mlmcx._clusters.submitted import Job
from mlmcx._clusters.systems import SYSTEMS, JobState, command_environment
from mlmcx._errors import RunError, StudyError

WAITING, RUNNING, ENDED = JobState


class Site:
    """Commands that record their calls, and then run the shell lines given for them."""

    def __init__(self, folder):
        self.folder = folder
        (folder / "calls").touch()
        self.set(sbatch="", squeue="", scancel="", qsub="", qstat="", qdel="")

    def set(self, **commands):
        for name, body in commands.items():
            file = self.folder / "new"
            file.write_text(f'#!/bin/sh\necho {name} "$@" >>"{self.folder}/calls"\n{body}\n')
            file.chmod(0o755)
            file.replace(self.folder / name)

    def calls(self, name):
        lines = (self.folder / "calls").read_text().splitlines()
        return [line for line in lines if line.startswith(name)]

    def pool(self, kind, keys=""):
        profile = self.folder / "runner.toml"
        profile.write_text(f'kind = "{kind}"\ninterface = "lo"\nshared = "."\ntls = false\n{keys}')
        return connect(runner=profile)


@pytest.fixture
def site(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(tmp_path), prepend=":")
    monkeypatch.setattr(batch, "_QUICKEST_POLL", 0)
    return Site(tmp_path)


@pytest.mark.parametrize(
    ("kind", "output", "cancel"),
    [
        ("slurm", "Submitted batch job 12", "scancel 12"),
        ("slurm", "Hours left:\n900\nSubmitted batch job 12\n7", "scancel 12"),
        ("slurm", "Submitted batch job 12 on cluster far-2", "scancel --clusters=far-2 12"),
        ("slurm", "12;far", "scancel --clusters=far 12"),
        ("slurm", "12;$(false)", "scancel --clusters=$(false) 12"),
        ("pbs", "12.pbs-2.site.org", "qdel 12.pbs-2.site.org"),
        ("pbs", "Balance:\n12.head\n900.5", "qdel 12.head"),
        ("pbs", "Your job 12.head was submitted.", "qdel 12.head"),
        ("pbs", "12", "qdel 12"),
    ],
)
def test_a_job_is_cancelled_by_its_whole_id(site, until, kind, output, cancel):
    submit = SYSTEMS[kind].job.submit_command
    site.set(**{submit: f"cat <<'END'\n{output}\nEND"})
    with site.pool(kind) as pool:
        pool.demand(1, None, None)
        until(lambda: pool.check() or site.calls(submit))
    assert site.calls(cancel.split()[0]) == [cancel]


def test_a_variable_gives_way_to_the_profile_and_holds_where_that_is_silent(
    site, until, monkeypatch
):
    for name in "ACCOUNT", "PARTITION", "QOS", "RESERVATION", "MEM_PER_CPU", "TIMELIMIT", "WAIT":
        monkeypatch.setenv(f"SBATCH_{name}", "1")
    site.set(sbatch=f'env | grep ^SBATCH_ | sort >"{site.folder}/seen"; echo 12')
    keys = 'account = "mine"\nmemory = false\ndirectives = ["-qlow --reservation=mine"]'
    with site.pool("slurm", keys) as pool:
        pool.demand(1, None, None)
        until(lambda: pool.check() or site.calls("sbatch"))
    assert (site.folder / "seen").read_text().split() == ["SBATCH_PARTITION=1"]


def test_a_later_refusal_is_tried_again_until_no_job_is_left(site, until, monkeypatch):
    monkeypatch.setattr(batch, "_RETRY_SECONDS", 0)
    refusal = "echo sbatch: error: QOSMaxSubmitJobPerUserLimit >&2; exit 1"
    site.set(sbatch="echo 12", squeue="echo 12 PD")
    with site.pool("slurm") as pool:
        pool.demand(1, None, None)
        until(lambda: pool.note == "1 job waiting in the queue")
        site.set(sbatch=refusal)
        pool.demand(5, None, None)
        until(lambda: pool.check() or len(site.calls("sbatch")) > 3)
        assert pool.note == "a job was refused: sbatch: error: QOSMaxSubmitJobPerUserLimit"
        monkeypatch.setattr(batch, "_REFUSAL_SECONDS", 1)
        site.set(squeue="echo 12 CA")
        with pytest.raises(RunError, match=r"(?s)refused the job.*QOSMaxSubmitJobPerUserLimit"):
            until(pool.check)


def test_jobs_that_end_without_a_log_point_to_the_shared_folder(site, until):
    site.set(sbatch="echo 12", squeue="echo 12 F")
    with site.pool("slurm") as pool, pytest.raises(RunError, match=r"(?s)3 jobs.*set shared"):
        pool.demand(1, None, None)
        until(pool.check)
    assert len(site.calls("sbatch")) == 3


def test_a_wrong_interface_or_folder_stops_the_run_before_any_job(site):
    file = site.folder / "runner.toml"
    file.write_text('kind = "slurm"\ninterface = "loo"')
    with pytest.raises(StudyError, match=r"no network interface 'loo'\. Did you mean 'lo'"):
        connect(runner=file)
    with pytest.raises(RunError, match="set shared and logs"), site.pool("pbs", 'logs = "calls/a"'):
        pass
    assert not site.calls("")


def test_no_number_is_guessed_to_be_the_id(site):
    site.set(sbatch="echo 900 of 1000 hours are left")
    with pytest.raises(RunError, match="printed no job id:\n900 of"):
        SYSTEMS["slurm"].submit(site.folder / "job.sh")


def test_slurm_jobs_are_looked_for_on_their_own_cluster(site):
    far = r'printf "CLUSTER: far\n12 PD\n13 R\n"'
    site.set(
        squeue=rf'case "$*" in *--clusters=far*) {far};; *) printf "12 CD\n14 R\n15 RD\n";; esac'
    )
    states = SYSTEMS["slurm"].states(["12;far", "13;far", "14;far", "12", "13", "15"])
    assert states == {"12;far": WAITING, "13;far": RUNNING, "12": ENDED, "15": WAITING}


def test_pbs_jobs_are_looked_for_on_their_own_server(site):
    """The rows have the two forms that OpenPBS prints."""
    site.set(
        qstat="""if [ "$1" = -u ]; then cat <<END
head-of-the-site:
Job ID          Username Queue    Jobname    SessID NDS TSK Memory Time  S Time
--------------- -------- -------- ---------- ------ --- --- ------ ----- - -----
11.head-of-the* me       work     mlmcx         --    1   4    8gb 00:30 Q   --
12.head-of-the* me       work     another      4711   1   4    8gb 00:30 E 00:29
END
else
echo "12.far            mlmcx            me                00:00:10 R work            "
echo "qstat: 13.far Job has finished, use -x or -H to obtain historical job information" >&2
echo "qstat: Unknown Job Id 14.far" >&2
exit 153
fi"""
    )
    states = SYSTEMS["pbs"].states(["11.head-of-the-site", "12.far", "13.far", "14.far"])
    assert states == {"11.head-of-the-site": WAITING, "12.far": RUNNING, "13.far": ENDED}


@pytest.mark.parametrize(
    ("listings", "ended"),
    [
        (dict.fromkeys(range(0, 80, 2)), False),
        ({0: None, 600: None}, False),
        ({0: None, 50: None, 60: WAITING, 100: None, 110: None, 120: None}, False),
        ({0: RUNNING, 10: None, 50: None, 101: None}, True),
        ({0: ENDED}, True),
    ],
)
def test_a_job_is_given_up_after_a_grace_period_and_repeated_misses(listings, ended):
    job = Job("name", "12", submitted=0, last_seen=0)
    *earlier, last = (job.has_ended(state, second) for second, state in listings.items())
    assert (any(earlier), last) == (False, ended)


def test_a_run_outlasts_a_cached_listing_and_an_outage(site, until, monkeypatch):
    def after_polls(count):
        count += len(site.calls("qstat -u"))
        until(lambda: pool.check() or len(site.calls("qstat -u")) >= count)

    site.set(qsub="echo 12.head")
    with site.pool("pbs") as pool:
        pool.demand(1, None, None)
        after_polls(5)
        site.set(qstat="echo cannot connect to server >&2; exit 1")
        until(lambda: pool.note == "the jobs cannot be listed: cannot connect to server")
        monkeypatch.setattr(submitted, "GRACE_SECONDS", 0)
        after_polls(3)
        assert (len(site.calls("qsub")), site.calls("qdel")) == (1, [])
        site.set(qstat="")
        until(lambda: len(site.calls("qsub")) > 1)
        assert site.calls("qdel")[0] == "qdel 12.head"


def test_the_drivers_own_job_and_filters_do_not_reach_the_commands(monkeypatch):
    own = {"PBS_JOBID": "7.head", "PBS_NODEFILE": "x", "TMPDIR": "/var/tmp/pbs.7.head"}
    own |= {"SCANCEL_PARTITION": "x", "SQUEUE_STATES": "R", "SLURM_MEM_PER_CPU": "1"}
    kept = {"PBS_SERVER": "head", "SLURM_CONF": "x", "WM_PROJECT_DIR": "x"}
    monkeypatch.delenv("SLURM_JOB_ID", raising=False)
    for name, value in (own | kept).items():
        monkeypatch.setenv(name, value)
    assert command_environment().keys() & (own | kept) == kept.keys()
