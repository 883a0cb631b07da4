"""Fields on a mesh as a VTK XML file, which ParaView opens."""

from base64 import b64encode
from collections.abc import Mapping
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
from numpy.typing import NDArray

from mlmcx._meshes.mesh import AXES, Mesh
from mlmcx._types import Floats

_VERTEX, _POLYGON = 1, 7
_TYPES = {"f": ("Float64", "<f8"), "i": ("Int64", "<i8"), "u": ("UInt8", "u1")}


def write_vtu(path: Path, mesh: Mesh, fields: Mapping[str, Floats]) -> None:
    """Cells are polygons where the mesh has outlines, and points at their centres otherwise."""
    places, corners, shape = mesh.centres, np.arange(len(mesh))[:, None], _VERTEX
    if mesh.vertices is not None and mesh.corners is not None:
        places, corners, shape = mesh.vertices, mesh.corners, _POLYGON
    points = np.zeros((len(places), 3))
    points[:, [AXES.index(axis) for axis in mesh.axes]] = places
    kind = "UnstructuredGrid"
    root = ElementTree.Element(
        "VTKFile", type=kind, version="1.0", byte_order="LittleEndian", header_type="UInt64"
    )
    sizes = {"NumberOfPoints": str(len(points)), "NumberOfCells": str(len(mesh))}
    piece = ElementTree.SubElement(ElementTree.SubElement(root, kind), "Piece", sizes)
    _add(piece, "Points", {"points": points})
    cells = {
        "connectivity": corners[corners >= 0],
        "offsets": (corners >= 0).sum(axis=1).cumsum(),
        "types": np.full(len(mesh), shape, dtype=np.uint8),
    }
    _add(piece, "Cells", cells)
    _add(piece, "CellData", fields)
    ElementTree.ElementTree(root).write(path, encoding="utf-8", xml_declaration=True)


def _add(piece: ElementTree.Element, tag: str, arrays: Mapping[str, NDArray[Any]]) -> None:
    group = ElementTree.SubElement(piece, tag)
    for name, values in arrays.items():
        kind, dtype = _TYPES[values.dtype.kind]
        data, width = values.astype(dtype).tobytes(), values.size // len(values)
        element = ElementTree.SubElement(
            group, "DataArray", type=kind, Name=name, NumberOfComponents=str(width), format="binary"
        )
        element.text = b64encode(len(data).to_bytes(8, "little") + data).decode()
