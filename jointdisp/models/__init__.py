"""The model classes, and the reading of their options."""

from .by_family import *  # noqa: F403
