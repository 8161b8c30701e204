"""Figures and animations. Each figure takes Matplotlib axes, or makes its own, and returns them."""

from ._animation import Animation as Animation
from ._animation import animate as animate
from ._maps import sweep as sweep
from ._motion import energy as energy
from ._motion import phase_portrait as phase_portrait
from ._motion import plan as plan
from ._motion import time_series as time_series
from ._orbit_diagram import orbit_diagram as orbit_diagram
from ._pose import pose as pose
from ._stability import bifurcation_diagram as bifurcation_diagram
from ._stability import multipliers as multipliers
