"""The duct's quantities of interest."""

from mlmcx._flows.quantities import PRESSURE_GRADIENT, WALL_SHEAR, U, V, W

DUCT_QUANTITIES = {
    "u": U,
    "v": V,
    "w": W,
    "tau_w": WALL_SHEAR,
    "pressure_gradient": PRESSURE_GRADIENT,
}
