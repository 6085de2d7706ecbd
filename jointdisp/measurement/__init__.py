"""Regression on covariates that are measured with error."""

from .model import MeasurementErrorModel
from .results import MeasurementErrorResults

__all__ = ["MeasurementErrorModel", "MeasurementErrorResults"]
