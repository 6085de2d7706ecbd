"""Joint regression of the mean and the dispersion, with variable selection in both."""

from .measurement import MeasurementErrorModel
from .model import JointModel, from_formula
from .models import (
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
from .results.joint import JointResults

__version__ = "0.1.0"

__all__ = [
    "BetaModel",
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
