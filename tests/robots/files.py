"""The robots that the tests load."""

import importlib.util
import warnings
from pathlib import Path

import jax.numpy as jnp
import pytest

import hybridjax as hj

DATA = Path(__file__).parent / "data"
WALKERS = "hopper", "walker2d", "half_cheetah", "ant", "humanoid"


def path_of(name):
    """Of a file of our own, or of one of gymnasium's models."""
    if (DATA / name).exists():
        return DATA / name
    if (package := importlib.util.find_spec("gymnasium")) is None:
        pytest.skip("gymnasium is not installed")
    return Path(package.origin).parent / "envs/mujoco/assets" / f"{name}.xml"


def load(path, **options):
    """Without the warning."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", hj.RobotWarning)
        return hj.load_robot(path, **options)


def mjcf(folder, world, more=""):
    """The path of a new file with that content of <worldbody>."""
    path = folder / "model.xml"
    path.write_text(f"<mujoco><worldbody>{world}</worldbody>{more}</mujoco>", encoding="utf-8")
    return path


def linkage(folder, chains, equalities):
    """Chains of hinges about y, each a name, a position, and attributes of its joint and body."""

    def opening(name, position, joint="", body=""):
        inertial = '<inertial pos="0 0 -.1" mass="1" diaginertia="1 1 1"/>'
        return (
            f'<body name="{name}" pos="{position}" {body}><joint name="{name}" {joint}/>{inertial}'
        )

    world = "".join(
        "".join(opening(*x) for x in chain) + "</body>" * len(chain) for chain in chains
    )
    settings = '<compiler angle="radian"/><default><joint axis="0 1 0"/></default>'
    return mjcf(folder, world, f"{settings}<equality>{equalities}</equality>")


def four_bar(folder, scale=1, euler="0 0 0", axis="0 1 0", crank="", drop=0.2):
    """A parallelogram, whose coordinates are (x, -x, x) if the last hinge is about y."""
    first = [("a", "0 0 0", crank), ("b", f"{0.1 * scale} 0 {-drop * scale}")]
    second = [("c", f"{0.4 * scale} 0 0", f'axis="{axis}"', f'euler="{euler}"')]
    loop = f'<connect body1="b" body2="c" anchor="{0.4 * scale} 0 0"/>'
    return linkage(folder, [first, second], loop)


def lowest_gap(robot, run):
    """Of all contacts and limits, over all rows."""
    contacts = [x for x in robot.contacts().values() if isinstance(x, hj.Contact)]
    return jnp.min(jnp.array([x.gap(run).min() for x in contacts]))
