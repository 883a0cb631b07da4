"""A model with its seed, ready to run."""

import os
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Annotated, Any, TypedDict, Unpack

import xarray as xr
from pydantic import Field

from mlmcx._adaptive.forecast import forecast
from mlmcx._adaptive.goal import Scope
from mlmcx._errors import ArchiveError, StudyError, suggest
from mlmcx._execution import Execution
from mlmcx._sampling.function import Costs, FunctionModel, FunctionOptions, Meshes
from mlmcx._sampling.progress import Progress
from mlmcx._sampling.settings import SamplingSettings
from mlmcx._settings import Seed, validate
from mlmcx._storage.provenance import differences
from mlmcx._storage.reader import read
from mlmcx._study_file import LoadedStudy, load_study
from mlmcx.archive import Archive
from mlmcx.run import Run

if TYPE_CHECKING:
    from distributed import Client

PathLike = str | os.PathLike[str]


class _Arguments(FunctionOptions):
    name: Annotated[str, Field(min_length=1)]
    description: str
    seed: Seed


class _Goal(TypedDict, total=False):
    tolerance: float | Mapping[str, float] | None
    relative_tolerance: float | None
    budget: float | None
    quantity: str | Sequence[str] | None
    statistic: str | Sequence[str] | None
    levels: int | None


class _Options(_Goal, total=False):
    samples: Sequence[int] | None
    finest_samples: int | None
    beta: float | None
    max_failure_rate: float | None
    retries: int | None
    time_limit: float | None
    rerun_failed: bool
    client: "Client | None"
    runner: PathLike | None
    workers: int | None
    dashboard: bool
    progress: Callable[[Progress], None] | None


class Study:
    """A model and a seed. Use ``Study.load`` for a study file or a name from the catalog.

    Parameters
    ----------
    model
        ``model(level, rng)`` returns ``(fine, coarse)``: the quantities on that level and on the
        one below, from the same random numbers, with ``coarse`` None on level 0. Each is a float,
        stored as ``q``, or a dict of floats and 1-D arrays.
    seed
        With the level and the sample's id, it fixes ``rng``.
    meshes
        For arrays that change length with the level: a list of ``Mesh``, one for each level, or a
        function of the level. A dict of either, by quantity, says which arrays live on which.
    refinement
        The factor by which the step or mesh width shrinks from one level to the next.
    max_levels
        The number of levels that the model has, if it is limited.
    cost
        The cost of one pair in any unit, as a list or a function of the level. Adaptive runs then
        use it instead of measured time, which makes their counts reproducible.
    vectorized
        The model is ``model(level, rng, n)``, and returns n samples along the first axis.
    block
        That n on level 0. It halves with each level.
    """

    def __init__(
        self,
        model: Callable[..., Any],
        *,
        seed: int = 0,
        name: str | None = None,
        description: str = "",
        meshes: Meshes | None = None,
        refinement: float = 2.0,
        max_levels: int | None = None,
        cost: Costs | None = None,
        vectorized: bool = False,
        block: int = 4096,
    ) -> None:
        named = model.func if isinstance(model, partial) else model
        name = getattr(named, "__name__", type(named).__name__) if name is None else name
        head = {"name": name, "description": description, "seed": seed}
        options = {"refinement": refinement, "max_levels": max_levels, "block": block}
        given = validate(_Arguments, head | options | {"vectorized": vectorized}, source="Study")
        function = FunctionModel(model, given, meshes=meshes, cost=cost)
        record = given.model_dump(include=set(head)) | {"identity": function.identity}
        self._loaded = LoadedStudy(
            given.name, given.description, given.seed, function, SamplingSettings(), record
        )

    @classmethod
    def load(
        cls, name_or_path: PathLike, *, solver: str | None = None, seed: int | None = None
    ) -> "Study":
        """Read and check a study file. ``solver`` and ``seed`` replace the file's."""
        study = cls.__new__(cls)
        study._loaded = load_study(name_or_path, solver=solver, seed=seed)
        return study

    @property
    def name(self) -> str:
        return self._loaded.name

    @property
    def description(self) -> str:
        return self._loaded.description

    @property
    def seed(self) -> int:
        return self._loaded.seed

    def run(self, out: PathLike, **options: Unpack[_Options]) -> Archive:
        """Sample into the archive ``out``, or resume or extend it, and return it.

        An option that is left out, or None, is taken from the study file.

        Parameters
        ----------
        samples
            The count for each level. Otherwise there are ``levels`` counts,
            N_l = ceil(``finest_samples`` 2^(``beta`` (L - l))); these default to 3, 8 and 2.
        tolerance, relative_tolerance, budget
            A goal instead of counts: a root-mean-square error, which may be a dict by quantity;
            the same as a share of the estimate; the CPU hours for the whole archive. ``levels``
            is then the most to use. A tolerance that is out of reach gives a RuntimeWarning.
        quantity, statistic
            What the goal is for: one or several quantities, all by default, and their "mean",
            their "variance" or both.
        max_failure_rate, retries, time_limit
            The share of failed samples that stops the run (0.2); how often a sample that raised
            is tried again (1); the wall seconds that a sample may take.
        rerun_failed
            Compute the archive's failed samples again.
        client, runner, workers
            A ``distributed.Client`` of your own; or a cluster profile, by name or path, and the
            number of workers. By default there is a local worker for each core. ``workers=0``
            runs the model in this process.
        dashboard
            Serve Dask's own dashboard pages too.
        progress
            A function that is given the run's progress a few times a second.
        """
        return Archive(self._job(out, options).execute())

    def start(self, out: PathLike, **options: Unpack[_Options]) -> Run:
        """As ``run``, but in the background: the result can be watched, stopped and resumed."""
        return Run(self._job(out, options))

    def plan(self, pilot: Archive | PathLike, **goal: Unpack[_Goal]) -> xr.Dataset:
        """Predict what ``run`` would do with this goal from a pilot archive, without sampling.

        The result has ``samples``, ``new_samples`` and ``cost`` over ``level``; ``cpu_hours`` and
        ``new_cpu_hours``; ``error`` and ``tolerance`` for each target; and ``reachable``.
        """
        _require_known(goal, _Goal, "plan")
        settings = self._loaded.sampling.overridden(**goal)
        if not settings.adaptive:
            raise StudyError("A plan needs a tolerance, a relative_tolerance or a budget.")
        snapshot = read(pilot.path if isinstance(pilot, Archive) else pilot)
        identities = snapshot.record["identity"], self._loaded.record["identity"]
        if lines := "\n".join(differences(*identities, "", self._loaded.model.defaults)):
            raise ArchiveError(f"{snapshot.path} is the pilot of a different study:\n{lines}")
        return forecast(snapshot.stored, settings, Scope.of(settings, self._loaded.model))

    def _job(self, out: PathLike, options: Mapping[str, Any]) -> Execution:
        _require_known(options, _Options, "run")
        sampling = {key: options[key] for key in options if key in SamplingSettings.model_fields}
        rest = {key: x for key, x in options.items() if key not in sampling and x is not None}
        return Execution(self._loaded, out, self._loaded.sampling.overridden(**sampling), **rest)

    def __repr__(self) -> str:
        return f"<Study {self.name!r}, seed {self.seed}>"

    def _repr_html_(self) -> str:
        from mlmcx._report.html import study_html

        return study_html(self.name, self.description, self.seed, self._loaded.record)


def _require_known(options: Mapping[str, object], known: type, method: str) -> None:
    for name in options.keys() - known.__annotations__.keys():
        hint = suggest(name, known.__annotations__)
        if name in ("seed", "solver"):
            hint = f"It belongs to the study: Study.load(name, {name}=...)"
            hint += " or Study(model, seed=...)." if name == "seed" else "."
        raise StudyError(f"{method} has no option {name!r}. {hint}")
