"""The hill's quantities of interest."""

from mlmcx._flows.quantities import PRESSURE_GRADIENT, WALL_SHEAR, U, V
from mlmcx._model import Quantity

HILL_QUANTITIES = {
    "u": U,
    "v": V,
    "p": Quantity("cell", "kinematic pressure, with the isotropic stress", "U_b^2"),
    "tau_w": WALL_SHEAR,
    "pressure_gradient": PRESSURE_GRADIENT,
    "separation": Quantity(None, "separation point", "H"),
    "reattachment": Quantity(None, "reattachment point", "H"),
}
