"""The sizes past which a model is refused. All are far above real use."""

MAX_DEGREE = 10_000
"""The degree of one term as it is written, a bracketed sum counting as one variable."""

MAX_FACTORS = 1_000
"""Different variables and bracketed sums in one product."""

MAX_NESTING = 100_000
"""The depth of one expression tree."""

MAX_TERMS = 2_000_000
"""Terms in the whole model, before any expansion."""
