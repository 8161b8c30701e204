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


def lowest_gap(robot, run):
    """Of all contacts and limits, over all rows."""
    contacts = [x for x in robot.contacts().values() if isinstance(x, hj.Contact)]
    return jnp.min(jnp.array([x.gap(run).min() for x in contacts]))
