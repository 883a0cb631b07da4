import ast
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

import mlmcx

ROOT = Path(__file__).parent.parent
BASE = {"_meshes", "_tables"}
# What each sub-package may import, beside BASE and the top-level modules.
ALLOWED = {
    "_meshes": set(),
    "_tables": set(),
    "_fields": set(),
    "_closures": set(),
    "_builtin": set(),
    "_openfoam": set(),
    "_archive": set(),
    "_clusters": set(),
    "_estimators": {"_archive"},
    "_sampling": {"_archive", "_clusters"},
    "_adaptive": {"_archive", "_estimators", "_sampling"},
    "_rans": {"_builtin", "_closures", "_fields", "_openfoam", "_sampling"},
}


def imported(package):
    for path in (ROOT / "mlmcx" / package).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                yield from (alias.name.split(".") for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                yield from ([*node.module.split("."), alias.name] for alias in node.names)


@pytest.mark.parametrize("package", ALLOWED)
def test_imports_go_one_way(package):
    names = list(imported(package))
    inside = {n[1] for n in names if n[0] == "mlmcx" and (ROOT / "mlmcx" / n[1]).is_dir()}
    assert inside <= ALLOWED[package] | BASE | {package}
    assert not {n[0] for n in names} & {"matplotlib", "rich", "click"}


def test_opening_an_archive_loads_no_solver_and_no_plotting():
    code = "import mlmcx, sys; mlmcx.open; print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    )
    heavy = {"numba", "distributed", "matplotlib", "mlmcx._builtin", "mlmcx._openfoam"}
    assert not heavy & set(loaded.stdout.split())


def test_every_public_name_is_in_the_reference():
    reference = (ROOT / "docs" / "api.md").read_text()
    names = [*mlmcx.__all__, *mlmcx.plot.__all__]
    for owner in (mlmcx.Study, mlmcx.Run, mlmcx.Archive, mlmcx.Mesh, mlmcx.GaussianField):
        names += [name for name in vars(owner) if not name.startswith("_")]
    assert all(hasattr(mlmcx, name) for name in mlmcx.__all__)
    assert [name for name in names if name not in reference] == []


def test_the_wheel_holds_the_shipped_files_under_one_name(tmp_path):
    command = [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path]
    subprocess.run(command, cwd=ROOT, check=True, capture_output=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        names = set(wheel.namelist())
    assert {name.split("/")[0] for name in names if "dist-info" not in name} == {"mlmcx"}
    for folder in ("catalogs", "runners", "solvers"):
        files = (path for path in (ROOT / folder).rglob("*") if path.is_file())
        assert {f"mlmcx/_data/{path.relative_to(ROOT).as_posix()}" for path in files} <= names
