"""An archive of samples, and everything that can be estimated from it."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from copy import copy
from functools import partial
from inspect import signature
from typing import Any

import xarray as xr
from numpy.typing import ArrayLike

from mlmcx._errors import StudyError, suggest
from mlmcx._estimators import central, derived, distribution, quantiles
from mlmcx._estimators.diagnostics import Diagnostic, diagnose
from mlmcx._estimators.hierarchy import Hierarchy
from mlmcx._estimators.labels import Estimate
from mlmcx._estimators.pairs import Statistic
from mlmcx._estimators.selection import Levels, Samples, select
from mlmcx._estimators.tables import LevelTables
from mlmcx._estimators.variables import Variable, constants, find, stored_variables
from mlmcx._estimators.watch import Watcher
from mlmcx._meshes.mesh import Mesh
from mlmcx._model import Quantity
from mlmcx._storage.reader import Location, read

_ESTIMATORS: dict[str, Callable[..., Estimate]] = {
    "mean": central.mean,
    "variance": central.variance,
    "std": central.std,
    "skewness": central.skewness,
    "kurtosis": central.kurtosis,
    "covariance": central.covariance,
    "cdf": distribution.cdf,
    "exceedance": distribution.exceedance,
    "density": distribution.density,
    "quantile": quantiles.quantile,
}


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
        self._snapshot = read(path, storage_options)
        self._reopen = partial(read, self._snapshot.path, storage_options)
        self._hierarchy = Hierarchy(self._snapshot.stored)
        self._derived: dict[str, Variable] = {}
        self.path = self._snapshot.path
        self.study = self._snapshot.record

    @property
    def levels(self) -> list[xr.Dataset]:
        """The stored samples, a lazy Dataset for each level."""
        rows = {level: self._hierarchy.rows[level] for level in self._hierarchy.levels}
        return [
            self._snapshot.levels[level].isel(sample=slice(r.start, r.stop, r.step))
            for level, r in rows.items()
        ]

    @property
    def quantities(self) -> tuple[str, ...]:
        """The names that estimators take: the stored quantities, then the derived ones."""
        return (*stored_variables(self._hierarchy), *self._derived)

    def mesh(self, quantity: str, level: int = -1) -> Mesh | None:
        """The mesh of a quantity on ``levels[level]``, or None if it has none."""
        dim, levels = self._variable(quantity).quantity.dim, self._hierarchy.levels
        if level not in range(-len(levels), len(levels)):
            raise StudyError(f"There is no level {level!r} among these {len(levels)}.")
        return (
            self._hierarchy.mesh(levels[level], str(dim)) if self._hierarchy.has_mesh(dim) else None
        )

    def mean(self, quantity: str) -> xr.DataArray:
        """The expectation."""
        return self._estimate("mean", quantity).labelled()

    def variance(self, quantity: str) -> xr.DataArray:
        """The variance. It is unbiased, so it can be negative where its error exceeds it."""
        return self._estimate("variance", quantity).labelled()

    def std(self, quantity: str) -> xr.DataArray:
        """The standard deviation; NaN where the variance is negative."""
        return self._estimate("std", quantity).labelled()

    def skewness(self, quantity: str) -> xr.DataArray:
        """The third central moment over std^3."""
        return self._estimate("skewness", quantity).labelled()

    def kurtosis(self, quantity: str) -> xr.DataArray:
        """The fourth central moment over std^4, which is 3 for a normal distribution."""
        return self._estimate("kurtosis", quantity).labelled()

    def covariance(self, quantity: str, other: str) -> xr.DataArray:
        """The covariance of two quantities at each point, or of a scalar with a field."""
        return self._estimate("covariance", quantity, other).labelled()

    def cdf(self, quantity: str, values: ArrayLike) -> xr.DataArray:
        """The probability of at most each value."""
        return self._estimate("cdf", quantity, values).labelled()

    def exceedance(self, quantity: str, values: ArrayLike) -> xr.DataArray:
        """The probability of more than each value."""
        return self._estimate("exceedance", quantity, values).labelled()

    def density(
        self, quantity: str, values: ArrayLike, *, bandwidth: float | None = None
    ) -> xr.DataArray:
        """The probability density at each value, by a Gaussian kernel."""
        return self._estimate("density", quantity, values, bandwidth=bandwidth).labelled()

    def quantile(self, quantity: str, probabilities: ArrayLike) -> xr.DataArray:
        """The quantiles; for a field, a band at each point."""
        return self._estimate("quantile", quantity, probabilities).labelled()

    def standard_error(
        self, quantity: str, statistic: str = "mean", *args: Any, **options: Any
    ) -> xr.DataArray:
        """The sampling error of any estimator, given by its name and its further arguments.

        ``standard_error("u", "quantile", [0.05, 0.95])`` goes with ``quantile("u", [0.05, 0.95])``.
        """
        if statistic not in _ESTIMATORS:
            raise StudyError(
                f"Unknown statistic {statistic!r}. {suggest(str(statistic), _ESTIMATORS)}"
            )
        try:
            call = signature(getattr(self, statistic)).bind(quantity, *args, **options)
        except TypeError as error:
            raise StudyError(
                f"Give the arguments of {statistic}() after its name: {error}."
            ) from None
        return self._estimate(statistic, *call.args, **call.kwargs).labelled_error()

    def level_statistics(self, quantity: str, *, statistic: Statistic = "mean") -> xr.Dataset:
        """For each level its samples and cost, and the size and spread of its correction."""
        return LevelTables(self._hierarchy, self._variable(quantity), statistic).level_statistics()

    def rates(self, quantity: str, *, statistic: Statistic = "mean") -> xr.Dataset:
        """The fitted orders alpha, beta and gamma with their errors; NaN with too few levels."""
        return LevelTables(self._hierarchy, self._variable(quantity), statistic).rates()

    def error(self, quantity: str, *, statistic: Statistic = "mean") -> xr.Dataset:
        """The volume-averaged sampling error, bias and total, and the saving over Monte Carlo."""
        return LevelTables(self._hierarchy, self._variable(quantity), statistic).error()

    def diagnostics(self, quantity: str) -> list[Diagnostic]:
        """Warnings, then notes, each with kind, severity, level, message and data. Not lazy."""
        return diagnose(self._hierarchy, self._variable(quantity), self._snapshot.reasons)

    def watch(
        self, quantity: str, *, interval: float = 1.0, timeout: float | None = None
    ) -> Iterator[xr.Dataset]:
        """Computed estimates whenever samples have arrived, reading only those.

        It looks every ``interval`` seconds, and ends with the run or after ``timeout`` seconds
        without news.
        """
        if not interval > 0 or not (timeout is None or timeout >= 0):
            raise StudyError("The interval must be positive, and the timeout not negative.")
        return self._watcher(quantity).follow(interval, timeout)

    def select(self, *, levels: Levels | None = None, samples: Samples | None = None) -> "Archive":
        """A view of the first so many levels or of a list of them, and of a count or slice of each.

        The first level of a view uses its fine values alone: ``levels=[2]`` is plain Monte Carlo
        on level 2.
        """
        view = copy(self)
        view._hierarchy = select(self._hierarchy, levels, samples)
        return view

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
        others = {**constants(self._hierarchy), **self._derived}
        names = [inputs] if isinstance(inputs, str) else inputs
        sources = [find(self._hierarchy, others, source) for source in names]
        quantity = Quantity(None, long_name or name, units)
        return self._with(derived.derive(self._hierarchy, name, sources, function, quantity))

    def probe(self, name: str, quantity: str, points: ArrayLike) -> "Archive":
        """A view with a field's value at a point, or at a list of points, as a new quantity."""
        return self._with(derived.probe(self._hierarchy, name, self._variable(quantity), points))

    def profile(
        self, name: str, quantity: str, start: ArrayLike, end: ArrayLike, *, points: int = 100
    ) -> "Archive":
        """A view with a field's values along a line as a new quantity."""
        source = self._variable(quantity)
        return self._with(derived.profile(self._hierarchy, name, source, (start, end), points))

    def integral(self, name: str, quantity: str) -> "Archive":
        """A view with a field's integral over its mesh as a new quantity."""
        return self._with(derived.integral(self._hierarchy, name, self._variable(quantity)))

    def to_netcdf(self, path: Location) -> None:
        """Write the whole stored archive to one NetCDF file, a group for each level."""
        from mlmcx._storage.netcdf import to_netcdf

        to_netcdf(self._snapshot, path)

    def __fspath__(self) -> str:
        return self.path

    def __repr__(self) -> str:
        counts = {level: self._hierarchy.good(level) for level in self._hierarchy.levels}
        return f"<Archive {self.path}: {', '.join(self.quantities)}; samples by level {counts}>"

    def _repr_html_(self) -> str:
        from mlmcx._report.html import archive_html

        return archive_html(self)

    def _latest(self) -> "Archive":
        """This view of the newest commit."""
        view = copy(self)
        view._snapshot = self._reopen()
        view._hierarchy = Hierarchy(view._snapshot.stored, *self._hierarchy.selection)
        view.study = view._snapshot.record
        return view

    def _variable(self, name: str) -> Variable:
        return find(self._hierarchy, self._derived, name)

    def _estimate(self, statistic: str, quantity: str, *args: Any, **options: Any) -> Estimate:
        if statistic == "covariance":
            args = (self._variable(*args),)
        return _ESTIMATORS[statistic](self._hierarchy, self._variable(quantity), *args, **options)

    def _with(self, variable: Variable) -> "Archive":
        name = variable.name
        if not isinstance(name, str) or not name or name in stored_variables(self._hierarchy):
            raise StudyError(f"A derived quantity needs a name of its own, not {name!r}.")
        view = copy(self)
        view._derived = {**self._derived, name: variable}
        return view

    def _watcher(self, quantity: str) -> Watcher:
        if self._hierarchy.stored:
            self._variable(quantity)
        return Watcher(self._reopen, self._hierarchy, self._derived, quantity)
