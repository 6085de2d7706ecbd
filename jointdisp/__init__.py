"""Joint regression of the mean and the dispersion, with variable selection in both."""

from typing import TYPE_CHECKING, Any

from .families.custom import CustomFamily
from .models.by_family import (
    BetaModel,
    GammaModel,
    InverseGaussianModel,
    LogNormalMeanModel,
    LogNormalModel,
    NegativeBinomialModel,
    NormalModel,
    SimplexModel,
    StudentTModel,
    TweedieModel,
    VonMisesModel,
)
from .models.joint import JointModel, from_formula
from .results.joint import JointResults

if TYPE_CHECKING:
    from .measurement import MeasurementErrorModel

__version__ = "0.1.0"

__all__ = [
    "BetaModel",
    "CustomFamily",
    "GammaModel",
    "InverseGaussianModel",
    "JointModel",
    "JointResults",
    "LogNormalMeanModel",
    "LogNormalModel",
    "MeasurementErrorModel",
    "NegativeBinomialModel",
    "NormalModel",
    "SimplexModel",
    "StudentTModel",
    "TweedieModel",
    "VonMisesModel",
    "from_formula",
]


def __getattr__(name: str) -> Any:
    # A third of the package, which most programs never use, is imported on first use.
    if name == "MeasurementErrorModel":
        from .measurement import MeasurementErrorModel

        return MeasurementErrorModel
    raise AttributeError(f"module 'jointdisp' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
