"""Names for the shapes that recur. `d` counts the points of a curve, which run along the last axis.

An axis marked `#` may have the size 1, for what the curves of a batch share.
"""

import numpy as np
from jaxtyping import Array, Bool, Float, Int

Reals = Float[Array, "..."] | Float[np.ndarray, "..."]  # of any shape, and perhaps on the host
Scalar = Float[Array, ""]
Curve = Float[Array, " d"]
Points = Float[Array, "*batch d"]
Mask = Bool[Array, "*#batch d"]
Places = Int[Array, "*#batch n"]  # for each of the caller's points, its index on the grid
PerCurve = Float[Array, "*#batch"]
Flags = Bool[Array, "*#batch"]
Column = Float[Array, "*#batch 1"]  # one value for each curve, to broadcast against its points
FlagColumn = Bool[Array, "*#batch 1"]
