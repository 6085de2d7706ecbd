"""Joint regression of the mean and the dispersion, with variable selection in both."""

from typing import TYPE_CHECKING, Any

from .families.custom import CustomFamily
from .models.by_family import (
    BetaBinomialModel,
    BetaModel,
    BinomialModel,
    DoublePoissonModel,
    GammaModel,
    InverseGaussianModel,
    LogNormalMeanModel,
    LogNormalModel,
    NegativeBinomialModel,
    NormalModel,
    PoissonModel,
    SimplexModel,
    StudentTModel,
    TweedieModel,
    VonMisesModel,
    WeibullModel,
)
from .models.joint import JointModel, from_formula
from .results.joint import JointResults

if TYPE_CHECKING:
    from .measurement import MeasurementErrorModel

__version__ = "0.1.0"

__all__ = [
    "BetaBinomialModel",
    "BetaModel",
    "BinomialModel",
    "CustomFamily",
    "DoublePoissonModel",
    "GammaModel",
    "InverseGaussianModel",
    "JointModel",
    "JointResults",
    "LogNormalMeanModel",
    "LogNormalModel",
    "MeasurementErrorModel",
    "NegativeBinomialModel",
    "NormalModel",
    "PoissonModel",
    "SimplexModel",
    "StudentTModel",
    "TweedieModel",
    "VonMisesModel",
    "WeibullModel",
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
