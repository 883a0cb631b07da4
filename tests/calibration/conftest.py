import numpy as np
import pytest
import tomli_w

import mlmcx
from mlmcx._meshes.location import contains
from mlmcx._meshes.transfer import interpolation
from mlmcx._study_file import study_from_tables

HILL = {
    "flow": {"kind": "hill", "baseline_level": 1},
    "closure": {"kind": "rev", "variance": 0.3},
    "field": {"lengths": {"x": 2.0, "y": 0.7}, "periodic": ["x"]},
    "sampling": {"samples": [64, 16]},
}


class Twin:
    """A study whose truth is one of its prior's samples, on its finest level."""

    def __init__(self, folder, seed=0, **changed):
        self.folder, self.tables = folder, HILL | changed
        model, self.level = study_from_tables(self.tables, source="", folder=folder).model, None
        for level in range(len(self.tables["sampling"]["samples"])):
            self.level = model.prepare(level, self.level)
        self.meshes, self.rng = self.level.layout.meshes, np.random.default_rng(seed)
        self.draw()

    def draw(self):
        self.truth = self.level.sample(self.rng)[0]

    def write(self, name="data.csv", **columns):
        rows = np.column_stack(np.broadcast_arrays(*columns.values()))
        np.savetxt(self.folder / name, rows, header=" ".join(columns))
        return name

    def measure(self, points, quantity="u", error=0.01):
        """The table of noisy data at those of the points that lie in the mesh."""
        mesh = self.meshes["cell"]
        points = points[contains(mesh, points)]
        values = interpolation(mesh, points) @ self.truth[quantity]
        values += error * self.rng.standard_normal(len(points))
        columns = dict(zip(mesh.axes, points.T, strict=True)) | {quantity: values}
        file = self.write(f"{quantity}.csv", **columns)
        return {"file": file, "quantity": quantity, "error": error}

    def profiles(self):
        return self.measure(np.array([(x, y) for x in (1, 3, 5, 7) for y in np.r_[0.5:3:0.125]]))

    def study(self, *data, **changed):
        path = self.folder / "study.toml"
        path.write_text(tomli_w.dumps(self.tables | {"data": list(data)} | changed))
        return mlmcx.Study.load(path)

    def run(self, *data, out="out.zarr", **options):
        return self.study(*data).run(self.folder / out, **{"workers": 0} | options)


@pytest.fixture
def make_twin(tmp_path):
    return lambda **changed: Twin(tmp_path, **changed)


@pytest.fixture
def twin(make_twin):
    """On level 0 alone."""
    return make_twin(flow={"kind": "hill"}, sampling={"samples": [32]})


@pytest.fixture(scope="module")
def calibrated(tmp_path_factory):
    twin = Twin(tmp_path_factory.mktemp("twin"))
    twin.data = (
        twin.profiles(),
        {
            "quantity": "pressure_gradient",
            "value": twin.truth["pressure_gradient"],
            "error": 1e-4,
        },
    )
    twin.stages = []
    twin.archive = twin.run(*twin.data, progress=lambda now: twin.stages.append(now.stage))
    return twin
