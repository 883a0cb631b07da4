"""The periodic hill of ERCOFTAC case UFR 3-30, in hill heights, with a crest at x = 0."""

import numpy as np

from mlmcx._meshes.mesh import Mesh, quad_corners
from mlmcx._types import Floats

TOP = 3.036
_HEIGHT_MM = 28.0
_FOOT_MM = 54.0
_FLAT_MM = 144.0
_STRETCHING = 2.2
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


def hill_height(x: Floats, width: float = 1.0) -> Floats:
    """The height of the lower wall."""
    length = hill_length(width)
    mm = np.minimum(x % length, -x % length) * _HEIGHT_MM / width
    cubic = _CUBICS[np.searchsorted(_BREAKS, mm, side="right") - 1]
    y = (cubic * mm[..., None] ** np.arange(4)).sum(axis=-1)
    return np.where(mm < _FOOT_MM, np.clip(y / _HEIGHT_MM, 0, 1), 0.0)


def hill_nodes(level: int, width: float = 1.0) -> Floats:
    """Nodes [i, j, (x, y)] of 16 x 24 cells times 2^level each way, on vertical lines."""
    x = np.linspace(0, hill_length(width), 16 * 2**level + 1)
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
    """Separation and reattachment, from the shear on the evenly spaced faces of the lower wall.

    The main bubble is the stretch of wall with the most negative sum of shear, so it takes in any
    weak eddy inside it. Separation lies within half a period of the crest at x = 0, and
    reattachment downstream of it. Without reversed flow, both are the point of least shear.
    """
    n, peak = len(tau_w), int(tau_w.argmax())
    shear = tau_w[peak:].tolist() + tau_w[: peak + 1].tolist()
    least, first, last = np.inf, 1, 1
    total, start = 0.0, 1
    for face in range(1, n):
        if total >= 0:
            total, start = 0.0, face
        total += shear[face]
        if total < least:
            least, first, last = total, start, face

    def beyond(inside: float, outside: float) -> float:
        return inside / (inside - outside) if inside < 0 <= outside else 0.0

    begin = first - beyond(shear[first], shear[first - 1])
    end = last + beyond(shear[last], shear[last + 1])
    separation = ((peak + begin + 0.5) / n + 0.5) % 1 - 0.5
    return separation * length, (separation + (end - begin) / n) * length
