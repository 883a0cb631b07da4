from types import SimpleNamespace

import pytest

from mlmcx._adaptive.driver import _lacking_space


@pytest.mark.parametrize(("counts", "fits"), [([9, 9], True), ([9, 10**15], False)])
def test_the_samples_of_a_level_to_be_added_need_space_too(tmp_path, counts, fits):
    driver = SimpleNamespace(
        backlogs=[SimpleNamespace(sample_bytes=1000)],
        targets=[8],
        writer=SimpleNamespace(path=tmp_path),
    )
    lack = _lacking_space(driver, SimpleNamespace(counts=counts))
    assert lack is None if fits else "need 1e+09 GB" in lack
