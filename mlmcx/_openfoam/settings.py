"""The [openfoam] table of a study."""

from typing import Annotated

from pydantic import BeforeValidator, Field

from mlmcx._settings import Count, Listed, Number, Positive, Section, UserPath


def _words(value: object) -> object:
    if isinstance(value, str):
        raise ValueError(f"should be a list of words, such as {value.split()}")
    return value


Command = Annotated[list[str], BeforeValidator(_words)]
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
    cycle_limit: Count | None = None
    max_iterations: Count = 50_000
    time_limit: Positive = 86_400.0
    ranks: Annotated[list[Count], Listed, Field(min_length=1)] = Field(default=[1])
    mpirun: Annotated[Command, Field(min_length=1)] = Field(default=["mpirun", "-np", "{ranks}"])

    def oscillation(self, *, baseline: bool) -> float:
        """The largest residual oscillation at which a run still counts as converged."""
        chosen = self.baseline_tremor if baseline else self.sample_tremor
        return max(self.tolerance, chosen or min(100 * self.tolerance, 1e-3))

    def ranks_on(self, level: int) -> int:
        """MPI ranks for a solve on a level's mesh. The last entry holds for all finer levels."""
        return self.ranks[min(level, len(self.ranks) - 1)]
