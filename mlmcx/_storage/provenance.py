"""Which study an archive holds, and which software wrote it."""

import platform
from collections.abc import Iterator, Mapping
from contextlib import suppress
from datetime import UTC, datetime
from importlib.metadata import PackageNotFoundError, version
from typing import Any

from mlmcx._storage.manifest import FORMAT_VERSION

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


def study_differences(
    stored: Mapping[str, Any], asked: Mapping[str, Any], defaults: Mapping[str, Any]
) -> list[str]:
    """A line for each setting that makes two records different studies."""
    return [
        *differences(stored.get("seed"), asked.get("seed"), "seed"),
        *differences(stored.get("identity"), asked.get("identity"), "", defaults),
    ]


def differences(stored: object, asked: object, key: str, default: object = _UNSET) -> Iterator[str]:
    """A line for each value that differs. A key that one side lacks has its ``default`` there."""
    stored, asked = (default if value is _UNSET else value for value in (stored, asked))
    if isinstance(stored, Mapping) and isinstance(asked, Mapping):
        defaults = default if isinstance(default, Mapping) else {}
        for name in {**stored, **asked}:
            was, now, usual = (side.get(name, _UNSET) for side in (stored, asked, defaults))
            yield from differences(was, now, f"{key}.{name}" if key else name, usual)
    elif stored != asked:
        yield f"  {key or 'study'}: {_show(stored)} in the archive, {_show(asked)} now"


def _show(value: object) -> str:
    text = "not set" if value is _UNSET or value is None else repr(value)
    return text if len(text) <= 100 else f"{text[:97]}..."
