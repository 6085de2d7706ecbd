"""Sizes beyond which a request is refused before anything is allocated."""

MAX_FACTOR_LEVELS = 2_000
MAX_DESIGN_CELLS = 1_000_000_000
MAX_DENSE_COEFFICIENTS = 5_000
MAX_EXHAUSTIVE_TERMS = 26
MAX_FORMULA_COLUMNS = 250_000
MAX_SPLINE_COLUMNS = 5_000
MAX_SMOOTH_KNOTS = 200
# Those of a part's absorbed and random factors, apart from the largest, which may have any number.
MAX_CROSSED_LEVELS = 5_000
