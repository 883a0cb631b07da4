"""Runs with fixed counts, in this process."""

import os
import time

import numpy as np
import pytest

from mlmcx import ArchiveError, Mesh, Study, StudyError
from mlmcx._sampling.noise import generator


def model(level, rng):
    x = rng.normal()
    return x + level, x if level else None


def counts(archive):
    return [level.sizes["sample"] for level in archive.levels]


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out.zarr"


def test_a_sample_is_a_function_of_seed_level_and_id(out):
    archive = Study(model, seed=7).run(out, samples=[300, 5], workers=0)
    for level, stored in enumerate(archive.levels):
        noise = np.array([generator(7, level, k).normal() for k in range(stored.sizes["sample"])])
        assert np.array_equal(stored.q, noise + level)
    assert np.array_equal(archive.levels[1].q_coarse, noise)


def test_streams_differ_whichever_number_differs():
    keys = [(0, 0, 1), (0, 1, 0), (1, 0, 0), (0, 0, 0), (2**32, 0, 0), (0, 0, 2**32), (0, 1, 1)]
    assert len({generator(*key).random() for key in keys}) == len(keys)


def test_counts_follow_the_papers_rule(out):
    archive = Study(model).run(out, levels=3, finest_samples=3, beta=1.5, workers=0)
    assert counts(archive) == [24, 9, 3]


def test_extending_equals_one_run_and_computes_nothing_twice(out, tmp_path, same_samples):
    calls = tmp_path / "calls"

    def counted(level, rng):
        with calls.open("a") as file:
            file.write(".")
        return model(level, rng)

    Study(counted).run(out, samples=[10, 3], workers=0)
    Study(counted).run(out, samples=[25, 3, 2], workers=0)
    assert len(calls.read_text()) == 30 + 1  # Level 0 is called once more, to check the first pair.
    Study(model).run(tmp_path / "once", samples=[25, 3, 2], workers=0)
    same_samples(out, tmp_path / "once")


def test_asking_for_less_loses_nothing_and_starts_no_workers(out):
    Study(model).run(out, samples=[10, 3], workers=0)
    seen = []
    archive = Study(model).run(out, samples=[4], progress=seen.append)
    assert counts(archive) == [10, 3]
    assert [(each.stage, each.workers) for each in seen] == [("finished", 0)]


def test_progress_counts_every_level(out):
    def slow(level, rng):
        time.sleep(0.21 * level)
        return model(level, rng)

    seen = []
    Study(slow).run(out, samples=[50, 4], workers=0, progress=seen.append)
    assert [(each.done, each.target) for each in seen[-1].levels] == [(50, 50), (4, 4)]
    midway = [each for each in seen if 0 < each.levels[1].done < 4]
    assert midway
    assert all(each.levels[1].seconds_left >= 0.2 for each in midway)


def test_the_finest_level_goes_first(out):
    order = []

    def noting(level, rng):
        order.append(level)
        time.sleep(0.01 * level)
        return model(level, rng)

    Study(noting).run(out, samples=[200, 1, 6], workers=0)
    assert order[-1] == 0
    assert order[: len(order) - order[::-1].index(2)].count(0) < 150


def test_cost_is_cpu_time_and_not_waiting(out):
    def working(level, rng):
        start = time.process_time()
        time.sleep(0.2)
        while time.process_time() - start < 0.03:
            pass
        return 0.0, None

    cost = Study(working).run(out, samples=[2], workers=0).levels[0].cost.values
    assert ((cost >= 0.03) & (cost < 0.15)).all()


def test_a_model_may_reuse_its_buffer(out):
    buffer = np.zeros(3)

    def reusing(level, rng):
        buffer[:] = rng.random(3)
        return buffer, None

    stored = Study(reusing).run(out, samples=[40], workers=0).levels[0].q
    assert np.array_equal(stored, [generator(0, 0, k).random(3) for k in range(40)])


def test_vectorised_samples_do_not_depend_on_the_counts(out, tmp_path, same_samples):
    def many(level, rng, n):
        x = rng.normal(size=n)
        fine = {"a": x, "b": rng.normal(size=(n, 3))}
        return fine, fine if level else None

    study = Study(many, vectorized=True, block=16)
    study.run(out, samples=[5, 9], workers=0)
    archive = study.run(out, samples=[70, 21], workers=0)
    study.run(tmp_path / "once", samples=[70, 21], workers=0)
    same_samples(out, tmp_path / "once")
    assert np.array_equal(archive.levels[1].a[8:16], generator(0, 1, 8).normal(size=8))
    with pytest.raises(ArchiveError, match="block: 16 in the archive, 32 now"):
        Study(many, vectorized=True, block=32).run(out, samples=[80], workers=0)


@pytest.mark.parametrize("dimensions", [1, 2, 3])
def test_a_linear_field_on_the_users_meshes_has_no_correction(out, dimensions):
    meshes = [Mesh.grid(*[np.linspace(0, 1, n + 1)] * dimensions) for n in (3, 5)]

    def linear(level, rng):
        slope = rng.normal(size=dimensions)
        each = [{"u": mesh.centres @ slope, "pair": [1, 2], "flag": True} for mesh in meshes]
        return each[level], each[level - 1] if level else None

    archive = Study(linear, meshes=meshes).run(out, samples=[6, 3], workers=0)
    assert archive.levels[1].u.dims == ("sample", "cell")
    assert archive.levels[1].pair.shape == (3, 2)
    assert archive.mean("u").shape == (5**dimensions,)
    assert archive.level_statistics("u").variance[1] < 1e-20


def test_quantities_may_live_on_different_meshes(out):
    def line(cells):
        return lambda level: Mesh.grid(np.linspace(0, 1, cells * 2**level + 1))

    def both(level, rng):
        def at(k):
            return {"u": np.ones(4 * 2**k), "wall": np.ones(3 * 2**k), "four": np.ones(4)}

        return at(level), at(level - 1) if level else None

    study = Study(both, meshes={"u": line(4), "wall": line(3)})
    archive = study.run(out, samples=[2, 2], workers=0)
    assert [archive.mean(name).size for name in ("u", "wall", "four")] == [8, 6, 4]


def test_a_damaged_chunk_is_computed_again(out, tmp_path, same_samples):
    for path in (out, tmp_path / "whole"):
        Study(model).run(path, samples=[10, 4], workers=0)
    chunk = next(path for path in (out / "level_1" / "q").iterdir() if path.name != "zarr.json")
    os.truncate(chunk, 5)
    with pytest.warns(RuntimeWarning, match="level_1/q"):
        Study(model).run(out, samples=[10], workers=0)
    same_samples(out, tmp_path / "whole")


def test_another_seed_is_refused(out):
    Study(model).run(out, samples=[2], workers=0)
    with pytest.raises(ArchiveError, match="seed: 0 in the archive, 1 now"):
        Study(model, seed=1).run(out, samples=[2], workers=0)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"samples": [10, 0]}, r"samples\[1\] = 0"),
        ({"samples": [2.5]}, "integer"),
        ({"samples": []}, "at least 1"),
        ({"samples": [True]}, "should be a number"),
        ({"samples": [4, 2], "levels": 3}, "2 counts, but levels = 3"),
        ({"samples": [10**12] * 4}, "GB free"),
        ({"levels": 6}, "has 5 levels"),
        ({"tolerance": 0}, "greater than 0"),
        ({"tolerance": float("inf")}, "finite"),
        ({"tolerance": {"q": -1}}, "tolerance.q"),
        ({"relative_tolerance": 5}, "less than 1"),
        ({"budget": -1}, "greater than 0"),
        ({"statistic": "varience"}, "Did you mean 'variance'"),
        ({"tolerence": 1}, "Did you mean 'tolerance'"),
        ({"max_failure_rate": 5}, "less than or equal to 1"),
        ({"workers": -1}, "workers = -1"),
        ({"workers": 10**6}, "workers"),
        ({"workers": 0, "runner": "slurm"}, "leave out client and runner"),
        ({"runner": "slrum"}, "slurm"),
        ({"client": "tcp://127.0.0.1:1"}, "distributed.Client"),
        ({"progress": True}, "function"),
    ],
)
def test_bad_options_are_refused_before_any_work(out, options, message):
    with pytest.raises(StudyError, match=message):
        Study(model, max_levels=5).run(out, **options)
    assert not out.exists()


@pytest.mark.parametrize(
    ("function", "options", "message"),
    [
        ("duct-rrst-1", {}, "Study.load"),
        (lambda level: 0, {}, r"model\(level, rng\)"),
        (lambda level, rng, n: 0, {}, "vectorized=True"),
        (model, {"seed": -1}, "seed = -1"),
        (model, {"refinement": 1}, "greater than 1"),
        (model, {"meshes": Mesh([0, 1])}, "one for each level"),
        (model, {"cost": 3}, "one for each level"),
    ],
)
def test_a_bad_study_is_refused(function, options, message):
    with pytest.raises(StudyError, match=message):
        Study(function, **options)


def test_a_misspelt_quantity_is_named(out):
    with pytest.raises(StudyError, match=r"no quantity 'Q'. Did you mean 'q'"):
        Study(model).run(out, tolerance=0.1, quantity="Q", workers=0)
