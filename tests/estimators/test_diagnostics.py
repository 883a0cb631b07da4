import json
from dataclasses import asdict

import numpy as np
import pytest


def sound(level, z):
    return np.exp(0.3 * z[0]) + 0.2 * 2.0**-level * (1 + z[1])


def warnings_of(archive, name="q"):
    found = archive.diagnostics(name)
    json.dumps([asdict(item) for item in found], allow_nan=False)
    return {item.kind: item for item in found if item.severity == "warning"}


def test_a_sound_model_triggers_none(store, pairs, flow, meshes):
    def value(level, z):
        return flow(level, z) | {"q": sound(level, z)}

    counts = [512, 64, 8]
    whole = store(pairs(value, [40 * n for n in counts]), meshes)
    for k in range(40):
        archive = whole.select(samples=[slice(k * n, (k + 1) * n) for n in counts])
        assert not warnings_of(archive, "q") | warnings_of(archive, "v"), k


def test_rates_are_put_in_words(store, pairs):
    (note,) = store(pairs(lambda k, z: z[0] + 0.3 * 4.0**-k * (1 + z[1]), [900] * 4)).diagnostics(
        "q"
    )
    assert (note.kind, note.severity) == ("rates", "note")
    assert "gamma = 2.00 ± 0.00. The coarsest level takes most of the work" in str(note)


def test_corrections_that_grow(store, pairs):
    archive = store(pairs(lambda level, z: z[0] + 0.01 * 2.0**level * z[1], [200] * 4))
    assert "grow" in warnings_of(archive)["rates"].message


def test_independent_noise_for_fine_and_coarse(store, pairs):
    archive = store(pairs(lambda level, z: z[level], [500, 100, 50]))
    assert "same random input" in warnings_of(archive)["coupling"].message
    assert "coarse_level" in [item.kind for item in archive.diagnostics("q")]


@pytest.mark.parametrize("name", ["q", "u"])
def test_a_coarse_member_that_is_not_the_level_below(store, pairs, flow, meshes, name):
    drawn = pairs(flow, [2000, 500, 200])
    drawn[2][1][name] += 0.6
    found = warnings_of(store(drawn, meshes), name)
    assert [(kind, item.level) for kind, item in found.items() if kind != "rates"] == [
        ("consistency", 2)
    ]


def test_heavy_tails_name_their_samples(store, pairs, flow, meshes):
    drawn = pairs(flow, [500, 120, 20])
    drawn[1][0]["v"][[17, 90, 55]] += np.c_[[1.0, -0.9, 0.8]]
    found = warnings_of(store(drawn, meshes, failed={1: [3]}), "v")
    assert (found["kurtosis"].level, found["kurtosis"].data["ids"]) == (1, [17, 90, 55])
    assert "samples 17, 90, 55 carry" in found["kurtosis"].message


def test_a_poorly_known_std_is_noted(store):
    wide = np.array([-3.0, 3.0, -2.0, 2.0])
    archive = store([(wide / 3, None), (np.array([0.1, 0.0, 0.0, 2.0]), wide)])
    assert archive.variance("q") < 0 < archive.std("q") < 3 * archive.standard_error("q", "std")
    (note,) = (found for found in archive.diagnostics("q") if found.kind == "std_error")
    assert (note.severity, note.data["share"]) == ("note", 1)


def test_failed_samples_are_counted_with_their_reason(field):
    messages = [
        str(item) for item in field.archive.diagnostics("u") if item.kind == "failed_samples"
    ]
    (message,) = messages
    assert message.startswith("3 of 351 samples failed (1, 2, 0 by level)")
    assert message.endswith("Sample 7 of level 0: It broke.")


def test_a_level_of_failed_samples_is_not_said_to_be_in_the_error(store, pairs):
    archive = store(pairs(sound, [16, 2]), failed={1: [0, 1]})
    message = warnings_of(archive)["failed_samples"].message
    assert "Level 1 has no good sample" in message
    assert "which its error includes" not in message
