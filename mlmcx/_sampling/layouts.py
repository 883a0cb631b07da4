"""Each level's layout. A function does not declare its quantities: its first result shows them."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace

import numpy as np
import xarray as xr

from mlmcx._errors import StudyError, suggest
from mlmcx._model import Layout, Quantity
from mlmcx._sampling.results import Lengths, Rows, lengths_of, require_lengths
from mlmcx._sampling.space import sample_bytes
from mlmcx._storage.batch import Batch

_FIXED = "An array that changes length with the level needs its meshes: pass meshes=."
_MESHED = (
    "That is the size of its mesh. If it does not live on the meshes, name those that do: "
    "meshes={name: meshes}."
)


def stored_lengths(level: xr.Dataset) -> Lengths:
    return lengths_of({name: level[name].data for name in level.attrs["quantities"]})


def require_quantities(named: Iterable[str], known: Collection[str]) -> None:
    for name in named:
        if name not in known:
            raise StudyError(f"The model has no quantity {name!r}. {suggest(name, known)}")


class Layouts:
    """``dims`` names the mesh dimension of each quantity, if the user has said which have one.

    ``lengths`` are those of the quantities on level 0, from the archive or the first good sample.
    """

    def __init__(self, dims: Mapping[str, str] | None, lengths: Lengths | None) -> None:
        self.prepared: list[Layout] = []
        self._dims = dims
        self._lengths = lengths

    @property
    def known(self) -> bool:
        """Whether the prepared levels can be stored."""
        return bool(self._lengths or (self.prepared and self.prepared[0].quantities))

    def learn(self, batch: Batch) -> None:
        if not self.known:
            self._lengths = lengths_of(batch.fine)

    def __getitem__(self, level: int) -> Layout:
        layout = self.prepared[level]
        if not layout.quantities:
            layout = self.prepared[level] = self._completed(layout)
        return layout

    def sample_bytes(self, level: int) -> int:
        members = range(max(level - 1, 0), level + 1)
        return sample_bytes(sum(n or 1 for k in members for n in self._expected(k).values()))

    def conformed(self, batch: Batch) -> Batch:
        """The batch, checked against the layout, and with NaN if it has no quantities."""
        fine = self._member(batch, batch.fine, batch.level, "fine")
        if batch.coarse is None:
            return replace(batch, fine=fine)
        return replace(
            batch, fine=fine, coarse=self._member(batch, batch.coarse, batch.level - 1, "coarse")
        )

    def _member(self, batch: Batch, rows: Rows, level: int, member: str) -> Rows:
        expected, count = self._expected(level), len(batch.ids)
        if not rows:
            return {q: np.full((count, n) if n else count, np.nan) for q, n in expected.items()}
        found, layout = lengths_of(rows), self[level]
        wrong = (name for name, length in expected.items() if found.get(name) != length)
        name = next(wrong, None)
        meshed = name is not None and layout.quantities[name].dim in layout.meshes
        why = _MESHED if meshed else _FIXED
        require_lengths(found, expected, f"{member} on level {batch.level}", why)
        return rows

    def _expected(self, level: int) -> Lengths:
        layout = self[level]
        sizes = layout.lengths
        return {name: sizes[q.dim] if q.dim else None for name, q in layout.quantities.items()}

    def _completed(self, layout: Layout) -> Layout:
        lengths = self._lengths or {}
        meshed = self._meshed(lengths)
        sizes = {f"{name}_index": n for name, n in lengths.items() if n and name not in meshed}
        quantities = {
            name: Quantity(meshed.get(name, f"{name}_index") if n else None, name)
            for name, n in lengths.items()
        }
        return replace(layout, quantities=quantities, sizes=sizes)

    def _meshed(self, lengths: Lengths) -> Mapping[str, str]:
        """The dimension of each quantity on a mesh: as named, or all that are of its size."""
        sizes = {dim: len(mesh) for dim, mesh in self.prepared[0].meshes.items()}
        if self._dims is None:
            meshed = {name: dim for dim in sizes for name, n in lengths.items() if n == sizes[dim]}
            if sizes and not meshed:
                found = {name: length for name, length in lengths.items() if length}
                raise StudyError(
                    f"The mesh of level 0 has {sizes['cell']} cells, so an array of that length "
                    f"was expected. The model's arrays have the lengths {found}."
                )
            return meshed
        require_quantities(self._dims, lengths)
        for name, dim in self._dims.items():
            why = "That is the size of its mesh."
            require_lengths({name: lengths[name]}, {name: sizes[dim]}, "fine on level 0", why)
        return self._dims
