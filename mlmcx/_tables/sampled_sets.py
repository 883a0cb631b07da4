"""OpenFOAM's raw sampled sets, whose only header is the file's name: ``line_k_p_U.xy``."""

import re
from pathlib import Path

import numpy as np

from mlmcx._tables.parse import Table

# The name gives no ranks, and the set's own name may hold underscores, so fields must be known.
_COMPONENTS = {
    **dict.fromkeys(["p", "p_rgh", "k", "epsilon", "omega", "nut", "nuTilda", "T", "yPlus"], 1),
    **dict.fromkeys(["U", "wallShearStress", "vorticity"], 3),
    **dict.fromkeys(["R", "turbulenceProperties:R", "UPrime2Mean"], 6),
}
_LAST_FIELD = re.compile(rf"(.+?)_(({'|'.join(_COMPONENTS)})(?:Mean)?)")


def set_header(path: Path, table: Table) -> list[str] | None:
    """The header that the same set has as CSV, with an empty name for a lone coordinate.

    None if the file's name does not account for its columns.
    """
    if path.suffix != ".xy":
        return None
    rest, names = path.stem, list[str]()
    while last := _LAST_FIELD.fullmatch(rest):
        rest, count = last[1], _COMPONENTS[last[3]]
        names = ([f"{last[2]}_{i}" for i in range(count)] if count > 1 else [last[2]]) + names
    coordinates = table.width - len(names)
    if not names or coordinates not in (1, 3) or len(table.columns) < table.width:
        return None
    if coordinates == 1:
        return ["", *names]
    # In line_a_b_p.xy, a and b are either the set's name or fields that we do not know.
    if rest.count("_") > 1 and not _on_a_line(table):
        return None
    return ["x", "y", "z", *names]


def _on_a_line(table: Table) -> bool:
    points = np.column_stack([table.columns[i] for i in range(3)])
    if len(points) < 3 or not np.isfinite(points).all():
        return False
    extents = np.linalg.svd(points - points.mean(axis=0), compute_uv=False)
    return bool(extents[1] <= 1e-4 * extents[0])
