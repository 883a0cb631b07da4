"""Choosing among a file's zones, and the stations in their titles."""

import re
from collections.abc import Sequence
from fnmatch import fnmatchcase

from mlmcx._errors import StudyError
from mlmcx._tables.parse import to_number
from mlmcx._tables.tecplot import Zone

Zones = str | int | Sequence[str | int]

_VALUE = r"[+-]?(?:\d+,\d+(?![\w.])|(?:\d+\.?\d*|\.\d+)(?:[ed][+-]?\d+)?)(?![\d./])"


def choose(zones: list[Zone], wanted: Zones | None, titled_axes: list[str]) -> list[Zone]:
    """The zones asked for. If none are, all of them, provided that they belong together."""
    path = zones[0].path
    if wanted is None and len(zones) == 1:
        return zones
    if wanted is None:
        stations = {tuple(station(zone, axis) for axis in titled_axes) for zone in zones}
        if len(stations) < len(zones) and any(z.settings != zones[0].settings for z in zones):
            raise StudyError(
                f"{path} has {len(zones)} zones: {_listing(zones)}. Choose with zone, by title or "
                'position, or take all with zone="*". If the titles give the stations, pass '
                'at={"x": "title"}.'
            )
        return zones
    chosen: dict[int, Zone] = {}
    for one in wanted if isinstance(wanted, list | tuple) and wanted else [wanted]:
        found = _matching(zones, one)
        if not found:
            raise StudyError(f"{path} has no zone {one!r}. Its zones are {_listing(zones)}.")
        chosen |= {i: zones[i] for i in found}
    return list(chosen.values())


def station(zone: Zone, axis: str) -> float:
    """The coordinate in a title such as ``exp, x/H=4``, ``X = 0.5 m`` or ``0.5``."""
    named = rf"(?<![\w/]){axis}\s*(?:/\s*\w+|\[[^\]]*\]|\([^)]*\))?\s*[=:]\s*({_VALUE})"
    found = re.findall(named, zone.title, re.I) or re.findall(rf"^{_VALUE}$", zone.title, re.I)
    if len(found) != 1:
        raise StudyError(
            f"{zone.path}, line {zone.line}: the zone's title, {zone.title!r}, does not give one "
            f'{axis}, as "{axis}/H=4" would. Choose the zone, and give its {axis} as a number.'
        )
    return to_number(zone.path, found[0], f"line {zone.line}")


def _matching(zones: list[Zone], wanted: object) -> list[int]:
    if isinstance(wanted, str):
        title = " ".join(wanted.casefold().split())
        titles = dict(enumerate(zone.title.casefold() for zone in zones))
        same = [i for i in titles if titles[i] == title]
        return same or [i for i in titles if fnmatchcase(titles[i], title)]
    return [i for i in range(len(zones)) if i == wanted and not isinstance(wanted, bool)]


def _listing(zones: list[Zone]) -> str:
    shown = [f"{i} {zone.title!r}" for i, zone in enumerate(zones[:20])]
    return ", ".join(shown) + (", ..." if len(zones) > len(shown) else "")
