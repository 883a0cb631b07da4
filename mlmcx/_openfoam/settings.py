"""The [openfoam] and [case] tables of a study."""

from typing import Annotated, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from mlmcx._settings import Count, Listed, Number, Positive, Section, UserPath, Whole


def _as_text(value: object) -> object:
    return str(value) if type(value) in (int, float) else value


def _words(value: object) -> object:
    if isinstance(value, str):
        raise ValueError(f"should be a list of words, such as {value.split()}")
    return value


def _not_zero(vector: list[float]) -> list[float]:
    if not any(vector):
        raise ValueError("should not be zero")
    return vector


def _quantity_names(probes: dict[str, list[float]]) -> dict[str, list[float]]:
    for name in probes:
        if not (name.isascii() and name.isidentifier()):
            raise ValueError(f"the name {name!r} should be a word of letters, digits and _")
    return probes


Command = Annotated[list[str], BeforeValidator(_words)]
Names = Annotated[list[str], Listed, Field(min_length=1)]
Point = Annotated[list[Number], Field(min_length=3, max_length=3)]
Direction = Annotated[Point, AfterValidator(_not_zero)]
Tolerance = Annotated[Number, Field(ge=1e-12, le=0.1)]


class OpenFoamSettings(Section):
    """Where OpenFOAM is, and how each solve runs."""

    bashrc: str | None = None
    prefix: Command = Field(default_factory=list)
    template: UserPath | None = None
    scratch: str | None = None
    failed_cases: UserPath | None = None
    tolerance: Tolerance = 1e-5
    baseline_tremor: Tolerance = 5e-3
    sample_tremor: Tolerance | None = None
    max_iterations: Count = 50_000
    time_limit: Positive = 86_400.0
    ranks: Annotated[list[Count], Listed, Field(min_length=1)] = Field(default=[1])
    mpirun: Annotated[Command, Field(min_length=1)] = Field(default=["mpirun", "-np", "{ranks}"])

    def tremor(self, *, baseline: bool) -> float:
        """How much a run that has come to rest may keep trembling."""
        chosen = self.baseline_tremor if baseline else self.sample_tremor
        return max(self.tolerance, chosen or min(100 * self.tolerance, 1e-3))

    def ranks_on(self, level: int) -> int:
        """MPI ranks for a solve on a level's mesh. The last entry holds for all finer levels."""
        return self.ranks[min(level, len(self.ranks) - 1)]


class ForceSettings(Section):
    """The force on some walls. A speed and an area add its coefficients, an origin its moment."""

    patches: Names
    density: Positive = 1.0
    speed: Positive | None = None
    area: Positive | None = None
    drag_direction: Direction = Field(default=[1.0, 0.0, 0.0])
    lift_direction: Direction | None = None
    origin: Point | None = None

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if (self.speed is None) != (self.area is None):
            raise ValueError("coefficients need both speed and area")
        return self


class CaseSettings(Section):
    """A user's own case: where it is, how its levels are made and what is stored."""

    path: UserPath | None = None
    levels: Literal["blockMesh", "refineMesh"] | None = None
    coarsen: Annotated[Whole, Field(ge=0, le=8)] = 0
    paths: Annotated[list[UserPath], Field(min_length=1)] | None = None
    time: Annotated[str, BeforeValidator(_as_text)] | None = None
    walls: Names | None = None
    forces: ForceSettings | None = None
    probes: Annotated[dict[str, Point], AfterValidator(_quantity_names)] = Field(default={})

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if (self.path is None) == (self.paths is None):
            raise ValueError("give either path (one case) or paths (one case a level)")
        if self.paths and (self.levels or self.coarsen):
            raise ValueError("paths are the levels, so leave out levels and coarsen")
        if self.coarsen and self.levels == "refineMesh":
            raise ValueError('refineMesh cannot coarsen: use levels = "blockMesh" or coarsen = 0')
        return self
