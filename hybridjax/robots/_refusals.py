"""What a compiled MJCF model may hold that is not simulated."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ._description import RobotFileError, listed

_MUST_BE_ZERO = {
    "dof_dampingpoly": "polynomial damping",
    "jnt_stiffnesspoly": "polynomial stiffness",
    "jnt_springyield": "plastic springs (springyield)",
    "jnt_actgravcomp": "gravity compensation by actuators (actuatorgravcomp)",
    "geom_adhesion": "adhesion",
    "geom_surfacevel": "moving surfaces (surfacevel)",
    "pair_adhesion": "adhesion",
    "actuator_dyntype": "activation dynamics (dyntype)",
    "actuator_gaintype": "gains that are not fixed (gaintype)",
    "actuator_delay": "delay",
    "actuator_armature": "an actuator's armature",
    "actuator_damping": "an actuator's damping",
    "actuator_dampingpoly": "an actuator's damping",
    "tendon_limited": "a tendon's range",
    "tendon_stiffness": "a tendon's stiffness",
    "tendon_stiffnesspoly": "a tendon's stiffness",
    "tendon_damping": "a tendon's damping",
    "tendon_dampingpoly": "a tendon's damping",
    "tendon_frictionloss": "a tendon's frictionloss",
    "tendon_armature": "a tendon's armature",
    "tendon_actfrclimited": "a tendon's actuatorfrcrange",
}
"""By the model's field, which an older MuJoCo may lack."""
_OWNERS = {"dof": "joint", "jnt": "joint", "eq": "equality", "key": "keyframe"}

FREE, BALL, SLIDE, HINGE = range(4)
ON_JOINT, IN_PARENT, _, ON_TENDON, ON_SITE = range(5)
CONNECT, WELD, COUPLING = range(3)
"""MuJoCo's numbers for the kinds of joints, transmissions and equalities."""
_WRAPS_JOINT = 1


def name_of(model: Any, kind: str, number: int) -> str:
    """The name of an element, or its kind and number if it has none."""
    return getattr(model, kind)(int(number)).name or f"{kind}{number}"


def refuse_unsimulated(model: Any) -> None:
    """Raise one error that names all of it."""
    if found := list(dict.fromkeys(_unsimulated(model))):
        raise RobotFileError(f"The model has what is not simulated: {'; '.join(found)}.")


def _unsimulated(model: Any) -> Iterator[str]:
    if model.opt.density or model.opt.viscosity:
        yield "a fluid (the option density or viscosity)"
    if model.nflex:
        yield "deformable bodies (flex)"
    flags = {
        (field, what): np.any(np.reshape(values, (len(values), -1)), axis=1)
        for field, what in _MUST_BE_ZERO.items()
        if len(values := getattr(model, field, ()))
    }
    flags["eq_type", "equalities of tendons or flexes"] = model.eq_active0 & (model.eq_type > 2)
    flags["actuator_", "a bias that is not affine (biastype)"] = model.actuator_biastype > 1
    flags["actuator_", "this kind of transmission"] = np.array(
        [not _is_transmitted(model, k) for k in range(len(model.actuator_trntype))]
    )
    for (field, what), found in flags.items():
        if np.any(found):
            kind, numbers = field.partition("_")[0], np.flatnonzero(found)
            numbers = model.dof_jntid[numbers] if kind == "dof" else numbers
            kind = _OWNERS.get(kind, kind)
            yield f"{what}, in {kind} {listed(name_of(model, kind, k) for k in numbers.tolist())}"


def _is_transmitted(model: Any, actuator: int) -> bool:
    """Joints and fixed tendons take any actuator; ball and free joints and sites take motors."""
    kind, (target, reference) = model.actuator_trntype[actuator], model.actuator_trnid[actuator]
    is_motor = model.actuator_biastype[actuator] == 0
    if kind in (ON_JOINT, IN_PARENT):
        return model.jnt_type[target] in (SLIDE, HINGE) or (is_motor and kind == ON_JOINT)
    if kind == ON_TENDON:
        return model.wrap_type[model.tendon_adr[target]] == _WRAPS_JOINT
    return kind == ON_SITE and is_motor and reference < 0
