"""Has MuJoCo compile an MJCF file, without the assets that do not bear on the motion."""

import warnings
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element, tostring

from ._description import RobotFileError
from ._xml import read_xml

_MOST_ELEMENTS = 100_000
"""Of a model, with its files included and its parts replicated."""
_MOST_FILES = 200


def compiled(
    root: Element, path: Path, floating: bool, omissions: list[str]
) -> tuple[Any, set, tuple]:
    """The `MjModel`, the numbers of geoms that stand in for meshes, and the default material."""
    try:
        import mujoco
    except ImportError as error:
        raise ImportError(
            "MJCF files are read with mujoco-core. Install hybridjax with its extra `robots`."
        ) from error
    _include(root, (path.resolve(),), [], omissions)
    if _count(root) > _MOST_ELEMENTS:
        raise RobotFileError(f"The model has more elements than the limit of {_MOST_ELEMENTS}.")
    if (plugin := root.find("extension/plugin")) is not None:
        raise RobotFileError(f"The plugin {plugin.get('plugin')!r} is not simulated.")
    for size in root.findall("size"):
        size.attrib = {k: x for k, x in size.items() if k.startswith("nuser_")}
    try:
        spec = mujoco.MjSpec.from_string(tostring(root, encoding="unicode"))
        spec.modelfiledir = str(path.parent)
        spec.compiler.fusestatic = spec.compiler.discardvisual = False
        if floating:
            _set_free(spec, mujoco)
        stand_ins = _drop_assets(spec, mujoco)
        with warnings.catch_warnings(record=True, action="always") as caught:
            model = spec.compile()
        omissions += [str(x.message) for x in caught if "deprecated" not in str(x.message)]
        default = spec.default.geom
        material = list(default.friction), default.condim, default.priority
        return model, {geom.id for geom in stand_ins}, material
    except (ValueError, mujoco.FatalError) as error:
        # Its line numbers are those of the text that it was given, not of the file.
        reason = " ".join(str(error).split()).partition(", line ")[0]
        hint = " Is it unexpanded xacro?" if "${" in tostring(root, encoding="unicode") else ""
        raise RobotFileError(f"{path.name}: {reason}{hint}") from None


def _include(element: Element, within: tuple[Path, ...], read: list[Path], notes: list) -> None:
    """Put the contents of included files in place. `within` are the files that led here."""
    children = []
    for child in element:
        if child.tag not in ("include", "model") or (name := child.get("file")) is None:
            _include(child, within, read, notes)
            children.append(child)
            continue
        candidates = [x.parent / name.replace("\\", "/") for x in (within[0], within[-1])]
        if (path := next((x.resolve() for x in candidates if x.is_file()), None)) is None:
            raise RobotFileError(f"{within[-1].name} includes {name!r}, which is no file.")
        if path in within:
            raise RobotFileError(f"{path.name} includes itself, by a cycle of includes.")
        if len(read) >= _MOST_FILES:
            raise RobotFileError(f"More than {_MOST_FILES} files are included.")
        read.append(path)
        _include(included := read_xml(path, notes), (*within, path), read, notes)
        child.set("file", str(path))
        children += list(included) if child.tag == "include" else [child]
    element[:] = children


def _count(element: Element) -> int:
    copies = element.get("count", "1").strip() if element.tag == "replicate" else "1"
    return 1 + (int(copies[:12]) if copies.isdecimal() else 1) * sum(map(_count, element))


def _set_free(spec: Any, mujoco: Any) -> None:
    roots = [body for body in spec.worldbody.bodies if not body.mocap]
    if any(joint.type == mujoco.mjtJoint.mjJNT_FREE for x in roots for joint in x.joints):
        return
    if len(roots) != 1 or roots[0].joints or list(spec.keys):
        raise ValueError(
            "floating=True needs one body on the world, without joints, and no keyframes. "
            "Give the base a <freejoint/> instead."
        )
    roots[0].add_freejoint()


def _drop_assets(spec: Any, mujoco: Any) -> list[Any]:
    """Remove textures, skins and the meshes that give no mass. Massless spheres stand in."""
    for material in spec.materials:
        material.textures = [""] * len(material.textures)
    for light in spec.lights:
        light.texture = ""
    stand_ins = []
    for geom in spec.geoms:
        # An attached body keeps the settings of its own file.
        from_geoms = geom.parent.compiler.inertiafromgeom
        is_given = from_geoms == 0 or (from_geoms != 1 and geom.parent.explicitinertial)
        is_massless = geom.mass == 0 or (geom.density == 0 and not geom.mass > 0)
        if geom.type == mujoco.mjtGeom.mjGEOM_MESH and (
            is_given or is_massless or geom.parent.name == "world"
        ):
            geom.type, geom.meshname = mujoco.mjtGeom.mjGEOM_SPHERE, ""
            geom.size, geom.mass = (1e-3, 0, 0), 0
            stand_ins.append(geom)
    needed = {geom.meshname for geom in spec.geoms}
    unused = [x for x in spec.meshes if (x.name or Path(x.file).stem) not in needed]
    for asset in [*spec.textures, *spec.skins, *unused]:
        spec.delete(asset)
    return stand_ins
