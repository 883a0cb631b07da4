"""Gaussian fields for users' own models."""

from collections.abc import Mapping, Sequence
from math import isfinite
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mlmcx._errors import StudyError
from mlmcx._fields.generator import Synthesis
from mlmcx._fields.kernels import KernelName
from mlmcx._fields.settings import Domain, FieldSettings, GeneratorName, require_room
from mlmcx._meshes.mesh import AXES, Mesh
from mlmcx._settings import validate
from mlmcx._types import Floats

_MOST_CACHED = 32


class GaussianField:
    """A stationary Gaussian field with mean 0 and variance 1, in 1, 2 or 3 dimensions.

    Its correlation is kernel(r), where r^2 = sum_i ((x_i - x'_i) / length_i)^2.

    Parameters
    ----------
    domain
        The bounds of each axis, as ``{"x": (0, 1)}``.
    lengths
        The correlation length, one for all axes or one for each by name.
    kernel, smoothness, periodic, generator, truncation, grid
        As the keys of a study's ``[field]`` table.

    Examples
    --------
    >>> import mlmcx, numpy as np
    >>> field = mlmcx.GaussianField({"x": (0, 2)}, lengths=0.3, periodic=["x"])
    """

    def __init__(
        self,
        domain: Domain,
        lengths: float | Mapping[str, float],
        *,
        kernel: KernelName = "squared-exponential",
        smoothness: float = 1.5,
        periodic: Sequence[str] = (),
        generator: GeneratorName = "auto",
        truncation: float | None = None,
        grid: Mapping[str, int] | None = None,
    ) -> None:
        self._domain = _checked(domain)
        table = {
            "lengths": lengths,
            "kernel": kernel,
            "smoothness": smoothness,
            "periodic": tuple(periodic),
            "generator": generator,
            "truncation": truncation,
            "grid": grid or {},
        }
        self._settings = validate(FieldSettings, table, source="GaussianField").resolved(
            self._domain
        )
        self._generator = self._settings.build(self._domain)
        self._syntheses: dict[tuple[int, bytes], Synthesis] = {}

    @property
    def error(self) -> float:
        """The share of the variance lost to truncation, or the bound on wrap-around correlation."""
        return self._generator.error

    def sample(
        self,
        level: int,
        rng: np.random.Generator,
        fine: Mesh | ArrayLike,
        coarse: Mesh | ArrayLike | None = None,
    ) -> tuple[Floats, Floats | None]:
        """One realization, on a level's points and on those of the level below.

        The coarse field has exactly the distribution of a fine one drawn for ``level - 1``.

        Parameters
        ----------
        level, rng
            As a model is given them.
        fine, coarse
            Meshes or arrays of points. Level 0 has no coarse ones.

        Returns
        -------
        tuple
            The values at the fine points, and at the coarse ones or None.

        Examples
        --------
        >>> fine, coarse = field.sample(1, np.random.default_rng(0), [0.5, 1.5], [1.0])
        >>> fine.shape, coarse.shape
        ((2,), (1,))
        """
        if level < (coarse is not None):
            raise StudyError("Levels count from 0, and level 0 has no coarse mesh: pass None.")
        synthesize = self._synthesis(level, fine)
        noise = self._generator.noise(level, rng, 1)
        if coarse is None:
            return synthesize(noise)[0], None
        below = self._synthesis(level - 1, coarse)(self._generator.coarsen(noise))
        return synthesize(noise)[0], below[0]

    def _synthesis(self, level: int, where: Mesh | ArrayLike) -> Synthesis:
        points = where.centres if isinstance(where, Mesh) else Mesh(where).centres
        key = level, points.tobytes()
        synthesis = self._syntheses.get(key)
        if synthesis is None:
            self._check_inside(points)
            require_room(self._generator, level, 1)
            if len(self._syntheses) >= _MOST_CACHED:
                self._syntheses.clear()
            synthesis = self._syntheses[key] = self._generator.synthesis(level, points)
        return synthesis

    def _check_inside(self, points: Floats) -> None:
        if points.shape[1] != len(self._domain):
            raise StudyError(
                f"Points must have shape (n, {len(self._domain)}), not {points.shape}."
            )
        for (axis, (start, end)), x in zip(self._domain.items(), points.T, strict=True):
            slack = 1e-6 * (end - start)
            outside = x.min() < start - slack or x.max() > end + slack
            if outside and axis not in self._settings.periodic:
                raise StudyError(
                    f"Points span {axis} = {x.min():g} to {x.max():g}, outside the field's domain "
                    f"({start:g} to {end:g}). Widen the domain."
                )

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_syntheses": {}}

    def __repr__(self) -> str:
        options = self._settings.model_dump(exclude_unset=True).items()
        return f"GaussianField({self._domain}, {', '.join(f'{k}={v!r}' for k, v in options)})"


def _checked(domain: Domain) -> dict[str, tuple[float, float]]:
    try:
        bounds = {axis: (float(a), float(b)) for axis, (a, b) in sorted(domain.items())}
    except (AttributeError, TypeError, ValueError):
        bounds = {}
    if not bounds or not all(
        x in AXES and a < b and isfinite(b - a) for x, (a, b) in bounds.items()
    ):
        raise StudyError(
            f"A domain maps x, y or z to increasing bounds, as {{'x': (0, 1)}}, not {domain!r}."
        )
    return bounds
