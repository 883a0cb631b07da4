"""The flows that OpenFOAM solves."""

from mlmcx._openfoam.paper import Duct, Hill
from mlmcx._openfoam.settings import CaseSettings, OpenFoamSettings
from mlmcx._openfoam.user import UserCase


def duct(*, reynolds: float, settings: OpenFoamSettings) -> Duct:
    """The square duct."""
    return Duct(reynolds, settings)


def hill(*, reynolds: float, turbulence: str, width: float, settings: OpenFoamSettings) -> Hill:
    """The periodic hill."""
    return Hill(reynolds, turbulence, width, settings)


def user_case(case: CaseSettings, *, settings: OpenFoamSettings) -> UserCase:
    """A user's own case."""
    return UserCase(case, settings)
