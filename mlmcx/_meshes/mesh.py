"""A mesh as the statistics need it: centres and volumes."""

from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike

from mlmcx._errors import StudyError
from mlmcx._types import Floats, Ints

AXES = ("x", "y", "z")


class Mesh:
    """The cells, wall faces or points on which a field lives, in 1, 2 or 3 dimensions.

    Parameters
    ----------
    centres
        Shape (n,) or (n, d).
    volume
        Weights for averages and integrals. By default they are equal and sum to 1.
    axes
        The names of the d coordinates, from x, y and z. By default the first d.
    units
        The unit of length, for labels.
    shape
        For a logically rectangular mesh, its cells per direction, in C order.
    period
        The period of each coordinate that has one, by name.
    patches
        A name for each cell. Transfer between levels never mixes patches.
    vertices, corners
        For plots: points of shape (m, d), and for each cell the indices of its outline in
        order, padded with -1.

    Examples
    --------
    >>> import mlmcx
    >>> mlmcx.Mesh([[0, 0], [1, 0], [0, 1]], volume=[2, 1, 1], axes=["y", "z"])
    <Mesh of 3 cells in y, z>
    """

    def __init__(
        self,
        centres: ArrayLike,
        volume: ArrayLike | None = None,
        *,
        axes: Sequence[str] | None = None,
        units: str = "1",
        shape: Sequence[int] | None = None,
        period: Mapping[str, float] | None = None,
        patches: ArrayLike | None = None,
        vertices: ArrayLike | None = None,
        corners: ArrayLike | None = None,
    ) -> None:
        points = np.asarray(centres, dtype=float)
        self.centres: Floats = points[:, None] if points.ndim == 1 else points
        if self.centres.ndim != 2 or not self.centres.size or self.centres.shape[1] > 3:
            raise StudyError(
                f"Mesh centres must have shape (n,), (n, 2) or (n, 3), not {points.shape}."
            )
        n, d = self.centres.shape
        self.volume: Floats = np.full(n, 1 / n) if volume is None else np.asarray(volume, float)
        self.axes = AXES[:d] if axes is None else tuple(axes)
        self.units = units
        self.shape = None if shape is None else tuple(int(size) for size in shape)
        self.period = dict(period or {})
        self.patches = None if patches is None else np.asarray(patches, dtype=str)
        self.vertices: Floats | None = None if vertices is None else np.asarray(vertices, float)
        self.corners: Ints | None = None if corners is None else np.asarray(corners, np.int64)
        self._check()

    def _check(self) -> None:
        n, d = self.centres.shape
        if not np.isfinite(self.centres).all():
            raise StudyError("Mesh centres must be finite.")
        if self.volume.shape != (n,) or not (np.isfinite(self.volume) & (self.volume > 0)).all():
            raise StudyError(f"Mesh volume must be {n} positive numbers, one for each centre.")
        if len(self.axes) != d or len(set(self.axes) & set(AXES)) != d:
            raise StudyError(f"Mesh axes must be {d} different names from x, y, z: {self.axes}.")
        if self.shape is not None and np.prod(self.shape) != n:
            raise StudyError(f"Mesh shape {self.shape} does not multiply to its {n} centres.")
        if not all(axis in self.axes and length > 0 for axis, length in self.period.items()):
            raise StudyError(f"Mesh period must map axes from {self.axes} to positive lengths.")
        if self.patches is not None and self.patches.shape != (n,):
            raise StudyError(f"Mesh patches must be {n} names, one for each centre.")
        if (self.vertices is None) != (self.corners is None):
            raise StudyError("Give a mesh both vertices and corners, or neither.")

    @classmethod
    def grid(
        cls,
        *edges: ArrayLike,
        axes: Sequence[str] | None = None,
        units: str = "1",
        period: Mapping[str, float] | None = None,
    ) -> "Mesh":
        """The cells of a rectangular grid.

        Parameters
        ----------
        edges
            The increasing cell edges along each of 1 to 3 axes.
        axes, units, period
            As for ``Mesh``.

        Returns
        -------
        Mesh
            Its cells are in C order: the last axis varies fastest.

        Examples
        --------
        >>> mlmcx.Mesh.grid([0, 1, 3], [0, 0.5]).volume
        array([0.5, 1. ])
        """
        lines = [np.asarray(line, dtype=float) for line in edges]
        if not 1 <= len(lines) <= 3 or any(e.ndim != 1 or e.size < 2 for e in lines):
            raise StudyError("A grid takes 1 to 3 arrays of cell edges, each with 2 or more.")
        if any((np.diff(line) <= 0).any() for line in lines):
            raise StudyError("The cell edges of a grid must increase.")
        shape = [line.size - 1 for line in lines]
        planar = len(lines) == 2
        return cls(
            tensor_points([(line[1:] + line[:-1]) / 2 for line in lines]),
            tensor_points([np.diff(line) for line in lines]).prod(axis=1),
            axes=axes,
            units=units,
            shape=shape,
            period=period,
            vertices=tensor_points(lines) if planar else None,
            corners=quad_corners(*shape) if planar else None,
        )

    def __len__(self) -> int:
        return len(self.centres)

    def __repr__(self) -> str:
        return f"<Mesh of {len(self)} cells in {', '.join(self.axes)}>"


def tensor_points(lines: Sequence[Floats]) -> Floats:
    """Every combination of the coordinates in ``lines``, as rows in C order."""
    return np.stack(np.meshgrid(*lines, indexing="ij"), axis=-1).reshape(-1, len(lines))


def quad_corners(ni: int, nj: int) -> Ints:
    """Anticlockwise corners of ni x nj cells, into their (ni + 1) x (nj + 1) nodes."""
    first = (np.arange(ni)[:, None] * (nj + 1) + np.arange(nj)).ravel()
    return first[:, None] + np.array([0, nj + 1, nj + 2, 1])
