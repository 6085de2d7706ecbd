"""From the caller's data to validated arrays."""

from .arrays import dataset_from_arrays
from .dask_formula import dataset_from_dask
from .dataset import Dataset
from .formula import capture_environment, dataset_from_formula
from .newdata import NewData, read_new_data
from .part import Part

__all__ = [
    "Dataset",
    "NewData",
    "Part",
    "capture_environment",
    "dataset_from_arrays",
    "dataset_from_dask",
    "dataset_from_formula",
    "read_new_data",
]
