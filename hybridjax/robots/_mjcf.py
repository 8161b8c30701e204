"""Reads an MJCF file, from the model that MuJoCo compiles of it."""

import itertools
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np

from ._description import (
    UNLIMITED,
    Actuator,
    Coupling,
    Description,
    Frame,
    Geom,
    Joint,
    Keyframe,
    Link,
    Loop,
    Material,
    Pair,
    Range,
)
from ._kinematics import rotation_of
from ._mujoco import compiled
from ._refusals import (
    BALL,
    COUPLING,
    FREE,
    HINGE,
    ON_SITE,
    ON_TENDON,
    WELD,
    name_of,
    refuse_unsimulated,
)

_GEOMS = "plane", "height field", "sphere", "capsule", "ellipsoid", "cylinder", "box", "mesh", "sdf"
_SOFTNESS: dict[str, Any] = {
    "solref": (0.02, 1),
    "solimp": (0.9, 0.95, 0.001, 0.5, 2),
    "margin": 0,
    "gap": 0,
}
"""MuJoCo's settings for soft contact, and their defaults."""
_MIXINGS: Any = max, lambda a, b: np.sqrt(a * b), min
_DEFAULT_COLOR = (0.5, 0.5, 0.5, 1)
_VISIBLE_GROUPS = 3


def read_mjcf(root: Element, path: Path, robot: Description, floating: bool) -> None:
    """Fill `robot`, in MuJoCo's order. Link 0 is the world."""
    model, meshes, default = compiled(root, path, floating, robot.omissions)
    refuse_unsimulated(model)
    robot.timestep = float(model.opt.timestep)
    robot.gravity = tuple((model.opt.gravity * _is_on(model, "GRAVITY")).tolist())
    robot.material = _material(*default)
    robot.mixing = _MIXINGS[getattr(model.opt, "fricmix", 0)]
    if _overrides(model):
        robot.mixing = lambda *_: model.opt.o_friction[0]
    robot.links.append(Link("world", Frame()))
    for body in range(1, model.nbody):
        _add_body(robot, model, body)
    robot.geoms += [_geom(robot, model, k, k in meshes) for k in range(model.ngeom)]
    robot.sites = {name_of(model, "site", k): _site(robot, model, k) for k in range(model.nsite)}
    if _is_on(model, "CONTACT", "CONSTRAINT"):
        robot.pairs += _pairs(robot, model)
    if _is_on(model, "EQUALITY", "CONSTRAINT"):
        for k in np.flatnonzero(model.eq_active0).tolist():
            _add_equality(robot, model, k)
    robot.actuators += [_actuator(robot, model, k) for k in range(model.nu)]
    robot.keyframes += [_keyframe(model, k) for k in range(model.nkey)]
    _note_softness(robot, model)


def _is_on(model: Any, *flags: str) -> bool:
    from mujoco import mjtDisableBit

    bits = sum(int(getattr(mjtDisableBit, f"mjDSBL_{flag}")) for flag in flags)
    return not model.opt.disableflags & bits


def _overrides(model: Any) -> bool:
    """Whether the options `o_friction` and so on stand for the settings of every contact."""
    from mujoco import mjtEnableBit

    return bool(model.opt.enableflags & int(mjtEnableBit.mjENBL_OVERRIDE))


def _listed_frictions(model: Any) -> np.ndarray:
    """The coefficients of each pair that the file lists."""
    return np.where(_overrides(model), model.opt.o_friction, model.pair_friction)


def _matrix(quaternion: Any) -> np.ndarray:
    return rotation_of(np.asarray(quaternion)).astype(float)


def _range(is_limited: Any, bounds: Any) -> Range:
    return (float(bounds[0]), float(bounds[1])) if is_limited else UNLIMITED


def _add_body(robot: Description, model: Any, body: int) -> None:
    parent = robot.links[model.body_parentid[body]].frame
    frame = parent.placed(model.body_pos[body], _matrix(model.body_quat[body]))
    for k in range(model.body_jntnum[body]):
        frame = _add_joint(robot, model, model.body_jntadr[body] + k, frame)
    axes = _matrix(model.body_iquat[body])
    inertial = (
        model.body_mass[body],
        model.body_ipos[body],
        axes * model.body_inertia[body] @ axes.T,
    )
    # Without both springs and dampers, MuJoCo leaves out all passive forces.
    is_passive = _is_on(model, "SPRING") or _is_on(model, "DAMPER")
    weight = 1 - float(model.body_gravcomp[body]) * is_passive
    robot.links.append(Link(name_of(model, "body", body), frame, *inertial, weight))


def _add_joint(robot: Description, model: Any, k: int, body: Frame) -> Frame:
    """Add the joint, and return the body's frame after it."""
    name, kind, dof = name_of(model, "joint", k), model.jnt_type[k], model.jnt_dofadr[k]
    own = slice(model.jnt_qposadr[k], model.jnt_qposadr[k] + {FREE: 7, BALL: 4}.get(kind, 1))
    home, rest = tuple(model.qpos0[own].tolist()), tuple(model.qpos_spring[own].tolist())
    settings: Any = {
        "armature": model.dof_armature[dof],
        "damping": model.dof_damping[dof] * _is_on(model, "DAMPER"),
        "stiffness": model.jnt_stiffness[k] * _is_on(model, "SPRING"),
        "friction": model.dof_frictionloss[dof] * _is_on(model, "FRICTIONLOSS", "CONSTRAINT"),
    }
    if kind == FREE:
        return robot.add_free(
            name if model.joint(k).name else f"root{k or ''}", home, rest, **settings
        )
    is_limited = model.jnt_limited[k] and _is_on(model, "LIMIT", "CONSTRAINT")
    settings["limits"] = _range(is_limited, model.jnt_range[k])
    settings["effort"] = _range(model.jnt_actfrclimited[k], model.jnt_actfrcrange[k])
    word: Any = {BALL: "ball", HINGE: "hinge"}.get(kind, "slide")
    anchor = model.jnt_pos[k] * (word != "slide")
    joint = Joint(
        name, word, body.placed(anchor), model.jnt_axis[k], home, home[0], rest, **settings
    )
    return robot.add(joint).placed(-anchor)


def _joint_number(model: Any, joint: int) -> int:
    """Of an MJCF joint, among ours, of which a free joint is four."""
    return int(joint + 3 * np.sum(model.jnt_type[:joint] == FREE))


def _site(robot: Description, model: Any, k: int) -> Frame:
    frame = robot.links[model.site_bodyid[k]].frame
    return frame.placed(model.site_pos[k], _matrix(model.site_quat[k]))


def _geom(robot: Description, model: Any, k: int, is_mesh: bool) -> Geom:
    link, rgba = int(model.geom_bodyid[k]), model.geom_rgba[k]
    if model.geom_matid[k] >= 0 and np.array_equal(rgba, _DEFAULT_COLOR):
        rgba = model.mat_rgba[model.geom_matid[k]]
    is_shown = rgba[3] > 0 and (model.geom_group[k] < _VISIBLE_GROUPS or not is_mesh)
    return Geom(
        name=model.geom(k).name or robot.links[link].name,
        kind="mesh" if is_mesh else _GEOMS[model.geom_type[k]],
        link=link,
        frame=robot.links[link].frame.placed(model.geom_pos[k], _matrix(model.geom_quat[k])),
        size=model.geom_size[k],
        color=tuple(np.clip(rgba[:3], 0, 1).tolist()) if is_shown else None,
        is_solid=bool(model.geom_contype[k] or model.geom_conaffinity[k]),
        material=_material(model.geom_friction[k], model.geom_condim[k], model.geom_priority[k]),
    )


def _material(friction: Any, dimension: int, priority: int) -> Material:
    return Material(float(friction[0]), bool(dimension > 1), int(priority))


def _pairs(robot: Description, model: Any) -> list[Pair]:
    """Those that the file lists, and those that pass its filters."""
    explicit = {
        (min(i, j), max(i, j)): float(friction[0]) if dimension > 1 else None
        for i, j, friction, dimension in zip(
            model.pair_geom1,
            model.pair_geom2,
            _listed_frictions(model),
            model.pair_dim,
            strict=True,
        )
    }
    excluded = {frozenset((x >> 16, x & 0xFFFF)) for x in model.exclude_signature}
    bodies, types, affinities = model.geom_bodyid, model.geom_contype, model.geom_conaffinity
    welded = model.body_weldid[bodies]
    parents = model.body_weldid[model.body_parentid[welded]]
    filters_parents = _is_on(model, "FILTERPARENT")

    def may_touch(i: int, j: int) -> bool:
        adjacent = welded[i] and welded[j] and (parents[i] == welded[j] or parents[j] == welded[i])
        return (
            (types[i] & affinities[j] or types[j] & affinities[i])
            and not (adjacent and filters_parents)
            and frozenset((bodies[i], bodies[j])) not in excluded
        )

    solid = np.flatnonzero(types | affinities).tolist()
    found = {x: robot.pair(*x).friction for x in itertools.combinations(solid, 2) if may_touch(*x)}
    pairs = (found | explicit).items()
    return [Pair(int(i), int(j), friction) for (i, j), friction in pairs if welded[i] != welded[j]]


def _add_equality(robot: Description, model: Any, k: int) -> None:
    from mujoco import mjtObj

    first, second, data = model.eq_obj1id[k], model.eq_obj2id[k], model.eq_data[k]
    name, is_weld = name_of(model, "equality", k), bool(model.eq_type[k] == WELD)
    if model.eq_type[k] == COUPLING:
        follower = _joint_number(model, first)
        leader = _joint_number(model, second) if second >= 0 else None
        polynomial = (data[0] + robot.joints[follower].zero, *data[1:5])
        robot.couplings.append(Coupling(follower, leader, tuple(map(float, polynomial))))
        return
    if model.eq_objtype[k] == mjtObj.mjOBJ_SITE:
        ends = _site(robot, model, first), _site(robot, model, second)
    else:
        a, b = robot.links[first].frame, robot.links[second].frame
        if is_weld:
            ends = a.placed(data[3:6], _matrix(data[6:10])), b.placed(data[:3])
        else:
            ends = a.placed(data[:3]), b.placed(data[3:6])
    # A weld whose torquescale is zero holds no torque.
    robot.loops.append(Loop(name, *ends, is_weld and bool(data[10])))


def _actuator(robot: Description, model: Any, k: int) -> Actuator:
    kind, target, gear = (
        model.actuator_trntype[k],
        model.actuator_trnid[k, 0],
        model.actuator_gear[k],
    )
    drives: dict[str, Any]
    if kind == ON_SITE:
        drives = {"site": (_site(robot, model, target), gear[:3], gear[3:])}
    elif kind == ON_TENDON:
        wraps = range(model.tendon_adr[target], model.tendon_adr[target] + model.tendon_num[target])
        joints = [(_joint_number(model, model.wrap_objid[i]), (model.wrap_prm[i],)) for i in wraps]
        drives = {"joints": tuple(joints), "gear": gear[0]}
    else:
        parts = {FREE: (gear[:1], gear[1:2], gear[2:3], gear[3:]), BALL: (gear[:3],)}
        factors = parts.get(model.jnt_type[target], ((1.0,),))
        drives = {"joints": tuple(enumerate(factors, _joint_number(model, target)))}
        drives["gear"] = 1.0 if model.jnt_type[target] in parts else gear[0]
    is_on = (
        _is_on(model, "ACTUATION") and not model.opt.disableactuator >> model.actuator_group[k] & 1
    )
    is_clamped = model.actuator_ctrllimited[k] and _is_on(model, "CLAMPCTRL")
    return Actuator(
        name_of(model, "actuator", k),
        gain=model.actuator_gainprm[k, 0] * is_on,
        bias=tuple(model.actuator_biasprm[k, :3] * model.actuator_biastype[k] * is_on),
        input_limits=_range(is_clamped, model.actuator_ctrlrange[k]),
        force_limits=_range(model.actuator_forcelimited[k] and is_on, model.actuator_forcerange[k]),
        **drives,
    )


def _keyframe(model: Any, k: int) -> Keyframe:
    positions, turns = model.key_mpos[k].reshape(-1, 3), model.key_mquat[k].reshape(-1, 4)
    moved = [
        name_of(model, "body", body)
        for body, own in enumerate(model.body_mocapid)
        if own >= 0
        and not (
            np.allclose(positions[own], model.body_pos[body])
            and np.allclose(_matrix(turns[own]), _matrix(model.body_quat[body]), atol=1e-5)
        )
    ]
    q, v = tuple(model.key_qpos[k].tolist()), tuple(model.key_qvel[k].tolist())
    return Keyframe(name_of(model, "keyframe", k), q, v, tuple(moved))


def _note_softness(robot: Description, model: Any) -> None:
    """Tell of the settings that hard contacts, limits and constraints have no use for."""
    touching = np.flatnonzero(model.geom_contype | model.geom_conaffinity)
    owners = {"geom": touching, "pair": slice(None), "jnt": model.jnt_limited, "eq": slice(None)}
    soft = [
        setting
        for setting, default in _SOFTNESS.items()
        for owner, used in owners.items()
        if hasattr(model, field := f"{owner}_{setting}")
        and not np.allclose(getattr(model, field)[used], default)
    ]
    robot.softness += soft
    if np.any(model.geom_condim[touching] > 3) or np.any(model.pair_dim > 3):
        robot.softness.append("condim above 3 (torsional and rolling friction)")
    frictions = _listed_frictions(model)[model.pair_dim > 1]
    if _overrides(model):
        frictions = model.opt.o_friction[None]
        robot.softness += [
            f"o_{setting}"
            for setting, default in _SOFTNESS.items()
            if not np.allclose(getattr(model.opt, f"o_{setting}", default), default)
        ]
    if np.any(frictions[:, 0] != frictions[:, 1]):
        robot.softness.append("a pair's second coefficient of friction")
