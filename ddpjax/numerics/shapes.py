"""Names for the shapes of arrays.

A problem has n states, m controls and k rows of general constraints. It has one stage for each
step, and one more for each end of the horizon.
"""

from typing import TypeAlias

from jax import Array
from jaxtyping import Bool, Float, Int

Scalar: TypeAlias = Float[Array, ""]
Count: TypeAlias = Int[Array, ""]
Flag: TypeAlias = Bool[Array, ""]

State: TypeAlias = Float[Array, " n"]
Control: TypeAlias = Float[Array, " m"]
Stage: TypeAlias = Float[Array, " n+m"]
Columns: TypeAlias = Float[Array, " n+m+k"]

Losses: TypeAlias = Float[Array, " stages"]
States: TypeAlias = Float[Array, "stages n"]
Controls: TypeAlias = Float[Array, "steps m"]
Trajectory: TypeAlias = Float[Array, "stages n+m"]
Variables: TypeAlias = Float[Array, "stages n+m+k"]
Constraints: TypeAlias = Float[Array, "stages n+k"]
Sides: TypeAlias = Float[Array, "sides stages n+m+k"]  # low and high; or none, with no bounds
Hessians: TypeAlias = Float[Array, "stages n+m n+m"]
Gains: TypeAlias = Float[Array, "steps m n"]
Records: TypeAlias = Float[Array, "iterations 4"]
