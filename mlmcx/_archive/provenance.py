"""Which study an archive holds, and which software wrote it."""

import platform
from collections.abc import Iterator, Mapping
from contextlib import suppress
from datetime import UTC, datetime
from importlib.metadata import PackageNotFoundError, version
from typing import Any

from mlmcx._archive.manifest import FORMAT_VERSION

_PACKAGES = ("mlmcx", "numpy", "scipy", "numba", "dask", "distributed", "xarray", "zarr")
_UNSET = object()


def root_attrs(record: Mapping[str, Any], stored: Mapping[str, Any]) -> dict[str, Any]:
    """The root's attributes for a run of ``record``, given those of earlier runs."""
    software = {"python": platform.python_version()}
    for name in _PACKAGES:
        with suppress(PackageNotFoundError):
            software[name] = version(name)
    earlier = list(stored.get("earlier_software", []))
    if stored.get("software", software) not in (software, *earlier):
        earlier.append(stored["software"])
    return {
        "created": timestamp(),
        "run": {},
        **stored,
        "mlmcx_format": FORMAT_VERSION,
        "study": record,
        "software": software,
        "earlier_software": earlier,
    }


def timestamp() -> str:
    return datetime.now(UTC).isoformat(timespec="seconds")


def study_differences(stored: Mapping[str, Any], asked: Mapping[str, Any]) -> list[str]:
    """A line for each setting that makes two records different studies."""
    return [
        *differences(stored.get("seed"), asked.get("seed"), "seed"),
        *differences(stored.get("identity"), asked.get("identity"), ""),
    ]


def differences(stored: object, asked: object, key: str) -> Iterator[str]:
    if isinstance(stored, Mapping) and isinstance(asked, Mapping):
        for name in {**stored, **asked}:
            inner = f"{key}.{name}" if key else name
            yield from differences(stored.get(name, _UNSET), asked.get(name, _UNSET), inner)
    elif stored != asked:
        yield f"  {key or 'study'}: {_show(stored)} in the archive, {_show(asked)} now"


def _show(value: object) -> str:
    text = "not set" if value is _UNSET else repr(value)
    return text if len(text) <= 100 else f"{text[:97]}..."
