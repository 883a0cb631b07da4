"""The periodic hill of ERCOFTAC case UFR 3-30, in hill heights, with a crest at x = 0."""

from functools import cache

import numpy as np

from mlmcx._meshes.mesh import Mesh, quad_corners
from mlmcx._types import Floats

TOP = 3.036
_HEIGHT_MM = 28.0
_FOOT_MM = 54.0
_FLAT_MM = 144.0
_STRETCHING = 2.2
# Columns are narrowest just behind the crest, where the thin separated layer crosses the rows.
# With even columns that takes about two more levels to resolve.
_CROWDING = 0.85
_NARROWEST = 0.15
# Each cubic holds from its break to the next; x and y in mm, coefficients by rising power.
_BREAKS = np.array([0.0, 9.0, 14.0, 20.0, 30.0, 40.0])
_CUBICS = np.array(
    [
        [28.0, 0.0, 6.775070969851e-3, -2.124527775800e-3],
        [25.07355893131, 0.9754803562315, -0.1016116352781, 1.889794677828e-3],
        [25.79601052357, 0.8206693007457, -9.055370274339e-2, 1.626510569859e-3],
        [40.46435022819, -1.379581654948, 1.945884504128e-2, -2.070318932190e-4],
        [17.92461334664, 0.8743920332081, -5.567361123058e-2, 6.277731764683e-4],
        [56.39011190988, -2.010520359035, 1.644919857549e-2, 2.674976141766e-5],
    ]
)


def hill_length(width: float = 1.0) -> float:
    """Crest to crest. ``width`` stretches the slopes along x and keeps the flat between them."""
    return (2 * _FOOT_MM * width + _FLAT_MM) / _HEIGHT_MM


def hill_domain(width: float = 1.0) -> dict[str, tuple[float, float]]:
    """The bounds of every level's mesh."""
    return {"x": (0.0, hill_length(width)), "y": (0.0, TOP)}


def hill_height(x: Floats, width: float = 1.0) -> Floats:
    """The height of the lower wall."""
    length = hill_length(width)
    mm = np.minimum(x % length, -x % length) * _HEIGHT_MM / width
    cubic = _CUBICS[np.searchsorted(_BREAKS, mm, side="right") - 1]
    y = (cubic * mm[..., None] ** np.arange(4)).sum(axis=-1)
    return np.where(mm < _FOOT_MM, np.clip(y / _HEIGHT_MM, 0, 1), 0.0)


def _station(share: Floats) -> Floats:
    """x in periods, of the mesh line that is this share of the way through the columns."""
    wave = np.sin(2 * np.pi * (share - _NARROWEST)) + np.sin(2 * np.pi * _NARROWEST)
    return share - _CROWDING * wave / (2 * np.pi)


def hill_nodes(level: int, width: float = 1.0) -> Floats:
    """Nodes [i, j, (x, y)] of 16 x 24 cells times 2^level each way, on vertical lines."""
    x = hill_length(width) * _station(np.linspace(0, 1, 16 * 2**level + 1))
    s = np.tanh(_STRETCHING * np.linspace(-1, 1, 24 * 2**level + 1)) / np.tanh(_STRETCHING)
    wall = hill_height(x, width)[:, None]
    y = wall + (TOP - wall) * (s + 1) / 2
    return np.stack([np.broadcast_to(x[:, None], y.shape), y], axis=-1)


def hill_meshes(level: int, width: float = 1.0) -> dict[str, Mesh]:
    """Cells indexed [along the flow, upwards], and the faces of the lower wall."""
    nodes = hill_nodes(level, width)
    shape = nodes.shape[0] - 1, nodes.shape[1] - 1
    vertices, corners = nodes.reshape(-1, 2), quad_corners(*shape)
    a = vertices[corners]
    b = np.roll(a, -1, axis=1)
    cross = a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]
    area = cross.sum(axis=1) / 2
    centres = ((a + b) * cross[..., None]).sum(axis=1) / (6 * area[:, None])
    period = {"x": hill_length(width)}
    wall = nodes[:, 0]
    return {
        "cell": Mesh(
            centres, area, units="H", shape=shape, period=period, vertices=vertices, corners=corners
        ),
        "face": Mesh(
            (wall[1:] + wall[:-1]) / 2,
            np.linalg.norm(np.diff(wall, axis=0), axis=1),
            units="H",
            shape=shape[:1],
            period=period,
        ),
    }


def main_bubble(tau_w: Floats, length: float) -> tuple[float, float]:
    """Separation and reattachment, from the shear on the faces of the lower wall.

    Of the stretches of wall that begin in the lee, from a twentieth of a period before the crest
    to half a period after it, the main bubble has the most negative integral of shear. So it takes
    in any weak eddy inside it. With no reversed flow in the lee, both are its point of least shear.
    """
    centres, shear = _faces(len(tau_w))[0], tau_w.tolist() * 3

    def zero(inside: int, outside: int) -> float:
        a, b = shear[inside], shear[outside]
        share = a / (a - b) if a < 0 <= b else 0.0
        return (centres[inside] + share * (centres[outside] - centres[inside])) * length

    first, last = _reversed_faces(shear)
    return zero(first, first - 1), zero(last, last + 1)


def main_bubble_gradients(tau_w: Floats, length: float) -> Floats:
    """The derivatives of separation and of reattachment by the shear on each face."""
    n = len(tau_w)
    centres, shear, gradients = _faces(n)[0], tau_w.tolist() * 3, np.zeros((2, n))
    for row, inside, step in zip(gradients, _reversed_faces(shear), (-1, 1), strict=True):
        a, b = shear[inside], shear[inside + step]
        if a < 0 <= b:
            scale = (centres[inside + step] - centres[inside]) * length / (a - b) ** 2
            row[inside % n], row[(inside + step) % n] = -b * scale, a * scale
    return gradients


def _reversed_faces(shear: list[float]) -> tuple[int, int]:
    """The main bubble's first and last face, from the shear on the wall three times over."""
    n = len(shear) // 3
    _, widths, lee = _faces(n)
    first = last = min(lee, key=shear.__getitem__)
    least, total, start = 0.0, 0.0, first
    for face in range(lee.start, lee.start + n):
        if total >= 0:
            if face not in lee:
                break
            total, start = 0.0, face
        total += shear[face] * widths[face]
        if total < least:
            least, first, last = total, start, face
    return first, last


@cache
def _faces(n: int) -> tuple[list[float], list[float], range]:
    """Centres and widths, in periods, of n wall faces three times over, and those in the lee."""
    edges = _station(np.arange(-n, 2 * n + 1) / n)
    centres = (edges[1:] + edges[:-1]) / 2
    return centres.tolist(), np.diff(edges).tolist(), range(*centres.searchsorted([-0.05, 0.5]))
