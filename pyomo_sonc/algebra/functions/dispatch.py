"""Everything that a kernel can ask of a function, given its code and its parameter p.

They also run uncompiled, within `np.errstate(all="ignore")`.
"""

from pyomo_sonc.algebra.functions.estimators import estimator
from pyomo_sonc.algebra.functions.ranges import curvature, image, preimage, split_point
from pyomo_sonc.algebra.functions.registry import IS_WHOLE, derivatives

__all__ = ["IS_WHOLE", "curvature", "derivatives", "estimator", "image", "preimage", "split_point"]
