"""The root's zarr.json. It describes every array, so replacing it is the one commit."""

import json
import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mlmcx._errors import ArchiveError
from mlmcx._storage.chunks import Array, Fetch
from mlmcx._storage.names import SAMPLE, WORK_FOLDER, level_name

FORMAT_VERSION = 1
METADATA = "zarr.json"


class NotAnArchive(ArchiveError):
    """There is no archive at a path."""


@dataclass
class Group:
    """The description of one level."""

    attrs: dict[str, Any]
    arrays: dict[str, Array]

    @property
    def length(self) -> int:
        return self.arrays["status"].shape[0]

    @property
    def columns(self) -> dict[str, Array]:
        """The arrays that have a row for each sample."""
        return {name: array for name, array in self.arrays.items() if array.dims[:1] == (SAMPLE,)}

    def to_json(self) -> dict[str, Any]:
        return _group(self.attrs, {name: array.to_json() for name, array in self.arrays.items()})


@dataclass
class Manifest:
    """The description of an archive. ``foreign`` keeps the nodes that a user added to it."""

    attrs: dict[str, Any]
    levels: list[Group] = field(default_factory=list)
    foreign: dict[str, Any] = field(default_factory=dict)

    def to_json(self) -> dict[str, Any]:
        nodes: dict[str, Any] = {}
        for level, group in enumerate(self.levels):
            nodes[level_name(level)] = _group(group.attrs, {})
            nodes |= {array.path: array.to_json() for array in group.arrays.values()}
        nodes |= {path: node for path, node in self.foreign.items() if path not in nodes}
        # zarr rebuilds the tree from runs of siblings, so they must be adjacent.
        order = sorted(nodes, key=lambda path: path.rpartition("/")[0])
        return _group(self.attrs, {path: nodes[path] for path in order})


def load_manifest(fetch: Fetch, where: str) -> Manifest:
    """The last commit of the archive at ``where``."""
    try:
        root = json.loads(fetch(METADATA))
        attrs = root.get("attributes", {})
        version = attrs.get("mlmcx_format")
        if version is None:
            raise NotAnArchive(f"{where} is a zarr store, but not an mlmcx archive.")
        if version > FORMAT_VERSION:
            raise ArchiveError(
                f"{where} has archive format {version}, and this mlmcx reads formats up to "
                f"{FORMAT_VERSION}. Upgrade mlmcx."
            )
        return _parse(attrs, root["consolidated_metadata"]["metadata"])
    except (FileNotFoundError, NotADirectoryError):
        raise NotAnArchive(f"There is no archive at {where}.") from None
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise ArchiveError(
            f"{where}/{METADATA} is damaged ({type(error).__name__}: {error}). "
            "Restore that file from a copy."
        ) from None


def _parse(attrs: dict[str, Any], nodes: Mapping[str, Any]) -> Manifest:
    manifest = Manifest(attrs)
    groups: dict[str, Group] = {}
    while (name := level_name(len(groups))) in nodes:
        groups[name] = Group(nodes[name]["attributes"], {})
    for path, node in nodes.items():
        match = re.fullmatch(r"(level_\d+)/([^/]+)", path)
        if match and match[1] in groups and (array := Array.from_json(path, node)):
            groups[match[1]].arrays[match[2]] = array
        elif path not in groups and path != WORK_FOLDER:
            manifest.foreign[path] = node
    for name, group in groups.items():
        for needed in ("status", "reason", "cost", *group.attrs["quantities"]):
            if needed not in group.arrays:
                raise KeyError(f"{name}/{needed}")
        manifest.levels.append(group)
    return manifest


def _group(attrs: Mapping[str, Any], nodes: Mapping[str, Any]) -> dict[str, Any]:
    return {
        "zarr_format": 3,
        "node_type": "group",
        "attributes": attrs,
        "consolidated_metadata": {"kind": "inline", "must_understand": False, "metadata": nodes},
    }


def dumps(node: Mapping[str, Any]) -> bytes:
    return json.dumps(node, separators=(",", ":"), allow_nan=False).encode()


def plain(value: Any) -> Any:
    """A copy made of strict JSON values. Numbers that are not finite become None."""
    if isinstance(value, np.ndarray | np.generic):
        return plain(value.tolist())
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if value is None or isinstance(value, str | int) else str(value)
