"""The kinds of flow that a study can name."""

from mlmcx._flows.case.settings import UserCaseSettings
from mlmcx._flows.duct.settings import DuctSettings
from mlmcx._flows.hill.settings import HillSettings
from mlmcx._flows.settings import FlowSettings

FLOWS: dict[str, type[FlowSettings]] = {
    "duct": DuctSettings,
    "hill": HillSettings,
    "case": UserCaseSettings,
}
