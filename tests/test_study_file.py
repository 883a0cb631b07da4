import json
import tomllib

import pytest

from mlmcx import StudyError
from mlmcx._resources import catalog
from mlmcx._study_file import load_study, study_from_record

DUCT = catalog()["duct-rrst-1"].read_text()


def load(tmp_path, text, encoding="utf-8", **options):
    path = tmp_path / "duct-rrst-1.toml"
    path.write_bytes(text.encode(encoding))
    return load_study(path, **options)


@pytest.mark.parametrize(
    ("name", "lengths", "strength", "counts"),
    [
        ("duct-rrst-1", [2, 2], 0.1, [32768, 4096, 512, 64, 8]),
        ("duct-rrst-2", [1, 1], 0.4, [32768, 4096, 512, 64, 8]),
        ("hill-rev-1", [1.5, 0.5], 0.5, [2048, 512, 128, 32, 8]),
        ("hill-rev-2", [0.6, 0.2], 0.5, [2048, 512, 128, 32, 8]),
        ("hill-rrst-1", [1.5, 0.5], 0.2, [2048, 512, 128, 32, 8]),
        ("hill-rrst-2", [0.6, 0.2], 0.4, [2048, 512, 128, 32, 8]),
    ],
)
def test_the_catalog_holds_the_papers_studies(name, lengths, strength, counts):
    study = load_study(name)
    tables = study.record["tables"]
    assert list(tables["field"]["lengths"].values()) == lengths
    assert tables["closure"].get("dispersion", tables["closure"].get("variance")) == strength
    assert study.sampling.counts() == counts[2:]
    assert study.sampling.overridden(levels=5).counts() == counts
    assert study_from_record(json.loads(json.dumps(study.record))).record == study.record


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_a_file_saved_on_windows_reads_the_same(tmp_path, encoding):
    saved = load(tmp_path, DUCT.replace("\n", "\r\n"), encoding)
    assert saved.record == load_study("duct-rrst-1").record


def test_a_legacy_code_page_is_refused_with_its_line(tmp_path):
    with pytest.raises(StudyError, match=r"line 2: byte 0xfc .* UTF-8"):
        load(tmp_path, "#\n# M\xfcller\n" + DUCT, "cp1252")


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("dispersion =", "dispresion =", "closure.dispresion: unknown key. Did you mean 'disp"),
        ("[closure]", "[closures]", "Did you mean 'closure'"),
        ("finest_samples =", "finest_sample =", "Did you mean 'finest_samples'"),
        ("dispersion = 0.1", "dispersion = 0.71", r"below 1/sqrt\(2\)"),
        ("dispersion = 0.1", "dispersion = nan", "finite"),
        ("dispersion = 0.1", "dispersion = true", "should be a number"),
        ("dispersion = 0.1", "dispersion = 0,1", "decimals with a point"),
        ("dispersion = 0.1", "", "dispersion, table or case_field"),
        ("dispersion = 0.1", 'case_field = "delta"', "closure.table"),
        ("blending = 1.0", "region = {y = [2, 3]}", "misses the flow, which spans 0 to 1"),
        ("blending = 1.0", "region = {x = [0, 1]}", "varies along y and z"),
        ("y = 2.0", "y = -2.0", "field.lengths.y = -2.0: should be greater than 0"),
        ("y = 2.0, ", "", "lacks y"),
        ('kind = "duct"', 'kind = "dcut"', "Did you mean 'duct'"),
        ('kind = "duct"', 'knd = "duct"', "flow.kind is missing. Is 'knd'"),
        ('kind = "duct"', "kind = duct", "quotes"),
        ('"builtin"', '"OpenFOAM"', "Did you mean 'openfoam'"),
        ("reynolds = 1100", "reynolds = 0", "greater than or equal to 10"),
        ("seed = 0", "seed = -1", "greater than or equal to 0"),
        ("[sampling]", '[case]\npath = "."\n[sampling]', "go together"),
    ],
)
def test_a_fault_is_named_with_its_fix(tmp_path, old, new, words):
    assert old in DUCT
    with pytest.raises(StudyError, match=words):
        load(tmp_path, DUCT.replace(old, new))


def test_faults_in_several_tables_come_in_one_message(tmp_path):
    with pytest.raises(StudyError, match=r"(?s)flow\.reynold:.*field\.kernal:"):
        load(tmp_path, DUCT.replace("reynolds", "reynold").replace("kernel", "kernal"))


def test_a_size_beyond_memory_is_refused():
    with pytest.raises(StudyError, match=r"memory|levels"):
        load_study("duct-rrst-1").model.check(14)


def test_an_unknown_name_gets_a_suggestion():
    with pytest.raises(StudyError, match="Did you mean 'hill-rev-1'"):
        load_study("hill_rev-1")


def test_defaults_written_out_or_left_out_are_the_same_study(tmp_path):
    short = """
        flow.kind = "duct"
        closure = {kind = "rrst", dispersion = 0.1}
        field.lengths = 2
    """
    assert tomllib.loads(short) != tomllib.loads(DUCT)
    assert load(tmp_path, short).record["identity"] == load(tmp_path, DUCT).record["identity"]
