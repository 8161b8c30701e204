"""Ready models, in SI units. Each has a `start()` that gives a state worth simulating from."""

from ._bouncing_ball import BouncingBall as BouncingBall
from ._cart_pendulum import CartPendulum as CartPendulum
from ._compass_gait import CompassGait as CompassGait
from ._diff_drive import DiffDrive as DiffDrive
from ._heavy_top import HeavyTop as HeavyTop
from ._hopper import Hopper as Hopper
from ._rimless_wheel import RimlessWheel as RimlessWheel
from ._rolling_disc import RollingDisc as RollingDisc
from ._slip_walker import SlipWalker as SlipWalker
from ._spring_loaded_pendulum import SpringLoadedPendulum as SpringLoadedPendulum
from ._stop_pendulum import StopPendulum as StopPendulum
from ._tippe_top import TippeTop as TippeTop
from ._woodpecker import Woodpecker as Woodpecker
