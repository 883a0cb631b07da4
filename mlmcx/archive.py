"""An archive of samples, and everything that can be estimated from it."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from copy import copy
from dataclasses import replace
from inspect import signature
from typing import Any

import xarray as xr
from numpy.typing import ArrayLike

from mlmcx._errors import StudyError, suggest
from mlmcx._estimators import derived
from mlmcx._estimators.diagnostics import Diagnostic
from mlmcx._estimators.pairs import Statistic
from mlmcx._estimators.queries import ESTIMATORS, ArchiveQueries
from mlmcx._estimators.selection import Levels, Samples, select
from mlmcx._estimators.variables import Variable, constants, find, stored_variables
from mlmcx._meshes.mesh import Mesh
from mlmcx._model import Quantity
from mlmcx._storage.reader import Location, Snapshot


def open(path: Location, *, storage_options: Mapping[str, Any] | None = None) -> "Archive":
    """Open a folder or an fsspec URL, as of its last commit. It needs no model and no solver."""
    return Archive(path, storage_options=storage_options)


class Archive:
    """The samples of a study. Get one from ``mlmcx.open`` or ``Study.run``.

    Estimates are lazy DataArrays on the finest mesh. Their attributes ``levels`` and ``samples``
    say what they rest on, and ``failed`` how many samples they leave out. ``path`` is where the
    archive is, and ``study`` the resolved study that made it.
    """

    def __init__(self, path: Location, *, storage_options: Mapping[str, Any] | None = None) -> None:
        self._queries = ArchiveQueries.open(path, storage_options)
        self.path = self._queries.path
        self.study = self._queries.study

    @property
    def levels(self) -> list[xr.Dataset]:
        """The stored samples, a lazy Dataset for each level."""
        return self._queries.levels

    @property
    def quantities(self) -> tuple[str, ...]:
        """The names that estimators take: the stored quantities, then the derived ones."""
        return self._queries.quantities

    def mesh(self, quantity: str, level: int = -1) -> Mesh | None:
        """The mesh of a quantity on ``levels[level]``, or None if it has none."""
        return self._queries.mesh(quantity, level)

    def mean(self, quantity: str) -> xr.DataArray:
        """The expectation."""
        return self._queries.estimate("mean", quantity).labelled()

    def variance(self, quantity: str) -> xr.DataArray:
        """The variance. It is unbiased, so it can be negative where its error exceeds it."""
        return self._queries.estimate("variance", quantity).labelled()

    def std(self, quantity: str) -> xr.DataArray:
        """The standard deviation; NaN where the variance is negative."""
        return self._queries.estimate("std", quantity).labelled()

    def skewness(self, quantity: str) -> xr.DataArray:
        """The third central moment over std^3."""
        return self._queries.estimate("skewness", quantity).labelled()

    def kurtosis(self, quantity: str) -> xr.DataArray:
        """The fourth central moment over std^4, which is 3 for a normal distribution."""
        return self._queries.estimate("kurtosis", quantity).labelled()

    def covariance(self, quantity: str, other: str) -> xr.DataArray:
        """The covariance of two quantities at each point, or of a scalar with a field."""
        return self._queries.estimate("covariance", quantity, other).labelled()

    def cdf(self, quantity: str, values: ArrayLike) -> xr.DataArray:
        """The probability of at most each value."""
        return self._queries.estimate("cdf", quantity, values).labelled()

    def exceedance(self, quantity: str, values: ArrayLike) -> xr.DataArray:
        """The probability of more than each value."""
        return self._queries.estimate("exceedance", quantity, values).labelled()

    def density(
        self, quantity: str, values: ArrayLike, *, bandwidth: float | None = None
    ) -> xr.DataArray:
        """The probability density at each value, by a Gaussian kernel."""
        return self._queries.estimate("density", quantity, values, bandwidth=bandwidth).labelled()

    def quantile(self, quantity: str, probabilities: ArrayLike) -> xr.DataArray:
        """The quantiles; for a field, a band at each point."""
        return self._queries.estimate("quantile", quantity, probabilities).labelled()

    def standard_error(
        self, quantity: str, statistic: str = "mean", *args: Any, **options: Any
    ) -> xr.DataArray:
        """The sampling error of any estimator, given by its name and its further arguments.

        ``standard_error("u", "quantile", [0.05, 0.95])`` goes with ``quantile("u", [0.05, 0.95])``.
        """
        if statistic not in ESTIMATORS:
            raise StudyError(
                f"Unknown statistic {statistic!r}. {suggest(str(statistic), ESTIMATORS)}"
            )
        try:
            call = signature(getattr(self, statistic)).bind(quantity, *args, **options)
        except TypeError as error:
            raise StudyError(
                f"Give the arguments of {statistic}() after its name: {error}."
            ) from None
        return self._queries.estimate(statistic, *call.args, **call.kwargs).labelled_error()

    def level_statistics(self, quantity: str, *, statistic: Statistic = "mean") -> xr.Dataset:
        """For each level its samples and cost, and the size and spread of its correction."""
        return self._queries.tables(quantity, statistic).level_statistics()

    def rates(self, quantity: str, *, statistic: Statistic = "mean") -> xr.Dataset:
        """The fitted orders alpha, beta and gamma with their errors; NaN with too few levels."""
        return self._queries.tables(quantity, statistic).rates()

    def error(self, quantity: str, *, statistic: Statistic = "mean") -> xr.Dataset:
        """The volume-averaged sampling error, bias and total, and the saving over Monte Carlo."""
        return self._queries.tables(quantity, statistic).error()

    def diagnostics(self, quantity: str) -> list[Diagnostic]:
        """Warnings, then notes, each with kind, severity, level, message and data. Not lazy."""
        return self._queries.diagnostics(quantity)

    def watch(
        self, quantity: str, *, interval: float = 1.0, timeout: float | None = None
    ) -> Iterator[xr.Dataset]:
        """Computed estimates whenever samples have arrived, reading only those.

        It looks every ``interval`` seconds, and ends with the run or after ``timeout`` seconds
        without news.
        """
        if not interval > 0 or not (timeout is None or timeout >= 0):
            raise StudyError("The interval must be positive, and the timeout not negative.")
        return self._queries.watcher(quantity).follow(interval, timeout)

    def select(self, *, levels: Levels | None = None, samples: Samples | None = None) -> "Archive":
        """A view of the first so many levels or of a list of them, and of a count or slice of each.

        The first level of a view uses its fine values alone: ``levels=[2]`` is plain Monte Carlo
        on level 2.
        """
        return self._view(hierarchy=select(self._queries.hierarchy, levels, samples))

    def derive(
        self,
        name: str,
        inputs: str | Sequence[str],
        function: Callable[..., Any],
        *,
        long_name: str | None = None,
        units: str = "1",
    ) -> "Archive":
        """A view with the new quantity ``function(*inputs)``, taken sample by sample.

        The inputs are quantities or stored constants such as a baseline. They arrive as
        DataArrays with the dimension ``sample`` and their mesh's coordinates.
        """
        if not callable(function):
            raise StudyError(f"derive() takes a name, its inputs and a function, not {function!r}.")
        hierarchy = self._queries.hierarchy
        others = {**constants(hierarchy), **self._queries.derived}
        names = [inputs] if isinstance(inputs, str) else inputs
        sources = [find(hierarchy, others, source) for source in names]
        quantity = Quantity(None, long_name or name, units)
        return self._with(derived.derive(hierarchy, name, sources, function, quantity))

    def probe(self, name: str, quantity: str, points: ArrayLike) -> "Archive":
        """A view with a field's value at a point, or at a list of points, as a new quantity."""
        source = self._queries.variable(quantity)
        return self._with(derived.probe(self._queries.hierarchy, name, source, points))

    def profile(
        self, name: str, quantity: str, start: ArrayLike, end: ArrayLike, *, points: int = 100
    ) -> "Archive":
        """A view with a field's values along a line as a new quantity."""
        source = self._queries.variable(quantity)
        line = derived.profile(self._queries.hierarchy, name, source, (start, end), points)
        return self._with(line)

    def integral(self, name: str, quantity: str) -> "Archive":
        """A view with a field's integral over its mesh as a new quantity."""
        source = self._queries.variable(quantity)
        return self._with(derived.integral(self._queries.hierarchy, name, source))

    def to_netcdf(self, path: Location) -> None:
        """Write the whole stored archive to one NetCDF file, a group for each level."""
        from mlmcx._storage.netcdf import to_netcdf

        to_netcdf(self._snapshot, path)

    def __fspath__(self) -> str:
        return self.path

    def __repr__(self) -> str:
        hierarchy = self._queries.hierarchy
        counts = {level: hierarchy.good(level) for level in hierarchy.levels}
        return f"<Archive {self.path}: {', '.join(self.quantities)}; samples by level {counts}>"

    def _repr_html_(self) -> str:
        from mlmcx._report.html import archive_html

        return archive_html(self._queries)

    @property
    def _snapshot(self) -> Snapshot:
        return self._queries.snapshot

    def _view(self, **changes: Any) -> "Archive":
        view = copy(self)
        view._queries = replace(self._queries, **changes)
        return view

    def _with(self, variable: Variable) -> "Archive":
        name, queries = variable.name, self._queries
        if not isinstance(name, str) or not name or name in stored_variables(queries.hierarchy):
            raise StudyError(f"A derived quantity needs a name of its own, not {name!r}.")
        return self._view(derived={**queries.derived, name: variable})
