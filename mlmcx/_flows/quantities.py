"""The quantities that periodic flows share, in units of the bulk velocity U_b and a height H."""

from mlmcx._model import Quantity

U, V, W = (Quantity("cell", f"velocity along {axis}", "U_b") for axis in "xyz")
WALL_SHEAR = Quantity("face", "kinematic wall shear stress", "U_b^2")
PRESSURE_GRADIENT = Quantity(None, "driving force per unit mass", "U_b^2/H")
