"""Sizes beyond which a request is refused before anything is allocated."""

MAX_FACTOR_LEVELS = 2_000
MAX_DESIGN_CELLS = 1_000_000_000
MAX_DENSE_COEFFICIENTS = 5_000
MAX_EXHAUSTIVE_TERMS = 26
