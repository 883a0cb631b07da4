"""Finite volumes for a positive scalar on the hill's mesh. Faces are a cell's east and north."""

import numpy as np

from mlmcx._flows.hill.builtin import spline
from mlmcx._flows.hill.builtin.dual import Field, shift
from mlmcx._flows.hill.builtin.geometry import HillGeometry
from mlmcx._types import Floats

# The limiter leaves steps of a logarithm from cell to cell nearly alone while they are below this.
_SMOOTH_STEP = 0.3
# The width, in U_b, over which upwinding changes sides. It keeps the residual differentiable.
_STILL = 1e-3


class Transport:
    """Gradients, diffusion and convection, each to second order and per unit volume."""

    def __init__(self, geometry: HillGeometry) -> None:
        self.geometry = g = geometry
        gaps = np.diff(g.s, prepend=0, append=1)
        self._below, self._above = gaps[:-1], gaps[1:]
        self._share = self._below / (self._below + self._above) * g.inner + g.lowest
        self._upper_share = g.ds / 2 / self._above
        # Like the velocity normal to a wall, the width of the switch falls off towards it.
        self._leak = 4 * g.knots[1:] * (1 - g.knots[1:]) + g.highest
        self._gap = (g.dx + shift(g.dx, 1, 0)) / 2
        self._east_share = g.dx / 2 / self._gap
        self._east_depth = self._at_east(g.depth)
        self._east_skew = (shift(g.depth, 1, 0) - g.depth) / self._gap * (1 - g.s)
        self._north_skew = g.slope * (g.knots[1:] - 1)

    def gradient(self, field: Field) -> tuple[Field, Field]:
        g = self.geometry
        across = self._across(field)
        return self._along(field) + g.s_x * across, g.s_y * across

    def diffusion(self, logarithm: Field, diffusivity: Field, at_walls: float) -> Field:
        """div(diffusivity grad field) / field, for a field that is zero at the walls.

        The part of a flux that is due to the mesh's skew is the logarithm's gradient times the
        harmonic mean of the two cells. So it cannot drain a cell that is nearly empty.
        """
        g, field = self.geometry, np.exp(logarithm)
        beside, above = shift(field, 1, 0), shift(field, 0, 1)
        across = self._across(logarithm)
        skew = self._east_skew * 2 * self._at_east(across) * (field * beside / (field + beside))
        east = self._east_depth / self._gap * (beside - field) + skew
        east = east * self._at_east(diffusivity)
        skew = self._at_north(self._along(logarithm)) * (field * above / (field + above))
        north = (1 + self._north_skew**2) * g.s_y / self._above * (above - field)
        north = north + 2 * self._north_skew * skew
        north = north * (self._at_north(diffusivity) + at_walls * g.highest)
        wall = at_walls * g.lowest * (1 + g.slope**2) * g.s_y / self._below * field
        net = (east - shift(east, -1, 0)) / g.dx + (north - shift(north, 0, -1) - wall) / g.ds
        return net * (g.s_y / field)

    def fluxes(self, psi: Field) -> tuple[Field, Field]:
        """The flow through the faces, which sums to zero around each cell."""
        corner = self._at_north(self._at_east(psi)) + psi * self.geometry.highest
        return corner - shift(corner, 0, -1), shift(corner, -1, 0) - corner

    def convection(self, logarithm: Field, fluxes: tuple[Field, Field]) -> Field:
        """u . grad of a logarithm, upwind with van Albada's slope."""
        g = self.geometry
        east = _upwind(logarithm, fluxes[0], g.depth * g.ds, (1, 0), 1.0)
        north = _upwind(logarithm, fluxes[1], g.dx * self._leak, (0, 1), 1 - g.highest)
        return (east + north) / g.volume

    def _along(self, field: Field) -> Field:
        neighbours = shift(field, -1, 0), field, shift(field, 1, 0)
        return spline.along(neighbours, self.geometry.spacing)[1]

    def _across(self, field: Field) -> Field:
        """d/ds, one-sided in the wall cells."""
        up, down = shift(field, 0, 1) - field, field - shift(field, 0, -1)
        return self._share / self._above * up + (1 - self._share) / self._below * down

    def _at_east(self, field: Field) -> Field:
        return (1 - self._east_share) * field + self._east_share * shift(field, 1, 0)

    def _at_north(self, field: Field) -> Field:
        return (1 - self._upper_share) * field + self._upper_share * shift(field, 0, 1)


def _upwind(
    field: Field, flux: Field, area: Floats, step: tuple[int, int], is_open: Floats | float
) -> Field:
    """The sum of outflow x (face value - cell value) over the two faces in one direction."""
    back = -step[0], -step[1]
    ahead = (shift(field, *step) - field) * is_open
    behind = shift(ahead, *back)
    a, b = ahead**2 + _SMOOTH_STEP**2, behind**2 + _SMOOTH_STEP**2
    half_slope = (a * behind + b * ahead) / (2 * (a + b))
    speed = np.sqrt(flux**2 + (_STILL * area) ** 2) * is_open
    from_next = ahead - shift(half_slope, *step)
    carried = (flux + speed) / 2 * half_slope + (flux - speed) / 2 * from_next
    return carried - shift(carried - flux * ahead, *back)
