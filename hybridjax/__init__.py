"""Mechanical systems that collide, stick, slip and switch, in JAX."""

import importlib as _importlib

from ._configure import configure as configure
from .control._optimize import optimize as optimize
from .control._plan import Plan as Plan
from .control._plan import PlanStatus as PlanStatus
from .control._problem import ControlProblem as ControlProblem
from .control.dmoc._dmoc import DMOC as DMOC
from .control.dmoc._search import search_sequences as search_sequences
from .control.implicit._contact_implicit import ContactImplicit as ContactImplicit
from .control.shooting._shooting import Shooting as Shooting
from .control.tracking._track import track as track
from .integrators._interface import AbstractIntegrator as AbstractIntegrator
from .integrators._interface import Step as Step
from .integrators.moreau._method import Moreau as Moreau
from .integrators.rattle._method import Rattle as Rattle
from .integrators.variational._method import Variational as Variational
from .mechanics._hold import Hold as Hold
from .mechanics._pen import Pen as Pen
from .mechanics._rotation import rotate as rotate
from .mechanics._sampled import Sampled as Sampled
from .mechanics._state import State as State
from .mechanics._system import Contact as Contact
from .mechanics._system import Friction as Friction
from .mechanics._system import System as System
from .mechanics._system import Transition as Transition
from .numerics._interpreter import unlocated as unlocated
from .orbits._orbit import Orbit as Orbit
from .orbits._orbit import OrbitStatus as OrbitStatus
from .orbits.continuation._branch import Bifurcation as Bifurcation
from .orbits.continuation._branch import BifurcationCurve as BifurcationCurve
from .orbits.continuation._branch import Branch as Branch
from .orbits.continuation._branch import BranchStatus as BranchStatus
from .orbits.continuation._continue import continue_orbit as continue_orbit
from .orbits.continuation._two_parameters import continue_bifurcation as continue_bifurcation
from .orbits.impacts._energy import EnergySplit as EnergySplit
from .orbits.impacts._energy import split_kinetic_energy as split_kinetic_energy
from .orbits.impacts._zeno import ZenoBound as ZenoBound
from .orbits.impacts._zeno import zeno_bound as zeno_bound
from .orbits.shooting._find import find_orbit as find_orbit
from .orbits.stability._flow import FlowJacobian as FlowJacobian
from .orbits.stability._flow import flow_jacobian as flow_jacobian
from .orbits.stability._lyapunov import lyapunov_exponents as lyapunov_exponents
from .orbits.stability._saltation import saltation_matrix as saltation_matrix
from .robots._description import RobotFileError as RobotFileError
from .robots._load import RobotWarning as RobotWarning
from .robots._load import load_robot as load_robot
from .robots._robot import Robot as Robot
from .simulation._archive import FileFormatError as FileFormatError
from .simulation._events import Events as Events
from .simulation._simulate import simulate as simulate
from .simulation._status import SimulationError as SimulationError
from .simulation._status import Status as Status
from .simulation._trajectory import Trajectory as Trajectory
from .sweeps._result import Sweep as Sweep
from .sweeps._sweep import sweep as sweep
from .sweeps._verdict import SweepStatus as SweepStatus


def __getattr__(name: str) -> object:
    # Loaded on first use: `plot` brings matplotlib, and `models` is written with the names above.
    if name in ("models", "plot"):
        return _importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
