"""Files as people save them, and what is refused or reported."""

import jax
import numpy as np
import pytest

import hybridjax as hj
from tests.robots.files import DATA, load, mjcf

ARM = (DATA / "arm.urdf").read_text(encoding="utf-8")
BODY = '<body name="b"><joint name="j"/><geom name="g" size="0.1"/></body>'
INERTIAL = '<inertial><mass value="1"/><inertia ixx="1" iyy="1" izz="1"/></inertial>'


def urdf(folder, content):
    path = folder / "model.urdf"
    path.write_text(f'<robot name="r">{content}</robot>', encoding="utf-8")
    return path


def joint(parent, child, kind="continuous", more=""):
    ends = f'<parent link="{parent}"/><child link="{child}"/>'
    return f'<joint name="{parent}{child}" type="{kind}">{ends}{more}</joint>'


def links(names, more=""):
    return "".join(f'<link name="{x}">{INERTIAL}{more}</link>' for x in names)


SAVED = {
    "mark": lambda x: x.encode("utf-8-sig"),
    "utf-16": lambda x: x.encode("utf-16"),
    "utf-16 without a mark": lambda x: x.encode("utf-16-be"),
    "latin-1": lambda x: x.replace("utf-8", "ISO-8859-1").encode("latin-1"),
    "crlf": lambda x: x.replace("\n", "\r\n").encode(),
    "blank lines": lambda x: b"\n \n" + x.encode(),
}


@pytest.mark.parametrize("how", SAVED)
@pytest.mark.parametrize("name", ["arm.urdf", "every_joint.xml"])
def test_however_it_is_saved(name, how, tmp_path):
    text = (DATA / name).read_text(encoding="utf-8").replace('"base"', '"sockel ä"')
    text = text if text.startswith("<?xml") else f'<?xml version="1.0" encoding="utf-8"?>{text}'
    (path := tmp_path / f"my {name.upper()}").write_bytes(SAVED[how](text))
    robot, expected = hj.load_robot(str(path)), hj.load_robot(DATA / name)
    assert "sockel ä" in robot.links
    assert robot._structure.lagrangian == expected._structure.lagrangian
    np.testing.assert_equal(jax.tree.leaves(robot), jax.tree.leaves(expected))


LAUGHS = '<!DOCTYPE robot [<!ENTITY a "aaaa"><!ENTITY b "&a;&a;&a;">]><robot name="&b;"/>'


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "empty"),
        ('<robot><link name="a"></robot>', "mismatched tag: line 1"),
        (LAUGHS, "entit"),
        ('<robot><xacro:include filename="a"/></robot>', "xacro"),
        (ARM.replace('"2.1"', '"${mass}"'), "xacro"),
        (ARM.replace('"2.1"', '"2,1"'), "upper.*2,1"),
        (ARM.replace('"2.1"', '"-2.1"'), "upper.*negative"),
        ("<sdf/>", "<sdf>"),
        ("<robot>" + "<a>" * 1000, "nested"),
        ("<robot>" + " " * 2**24, "16 MiB"),
        (f"<robot>{links('abc')}{joint('b', 'c')}{joint('c', 'b')}</robot>", "cycle.*'b', 'c'"),
        (f"<robot>{links('abc')}{joint('a', 'c')}{joint('b', 'c')}</robot>", "'c'.*two joints"),
        (f"<robot>{links('a')}{joint('a', 'z')}</robot>", "'z', which is no link"),
        (f"<robot>{links('ab')}{joint('a', 'b', 'screw')}</robot>", "screw"),
        (f"<robot>{links('a')}<link name='b'/>{joint('a', 'b')}</robot>", "'ab' can move without"),
        (f"<robot>{links('a')}</robot>", "floating=True"),
        ('<mujoco><include file="model.urdf"/></mujoco>', "cycle"),
        ('<mujoco><include file="absent.xml"/></mujoco>', "absent.xml"),
        (
            '<mujoco><worldbody><replicate count="999999"><body/></replicate></worldbody></mujoco>',
            "limit",
        ),
    ],
    ids=lambda x: x[:20],
)
def test_a_bad_file_is_refused_with_its_cause(text, cause, tmp_path):
    (path := tmp_path / "model.urdf").write_text(text, encoding="utf-8")
    with pytest.raises(hj.RobotFileError, match=cause):
        hj.load_robot(path)


TENDON = '<tendon><fixed name="t" {}><joint joint="j" coef="1"/></fixed></tendon>'


@pytest.mark.parametrize(
    ("more", "cause"),
    [
        ('<option viscosity="0.1"/>', "fluid"),
        (TENDON.format('stiffness="1"'), "stiffness, in tendon 't'"),
        (TENDON.format('range="-1 1"'), "range, in tendon 't'"),
        ('<actuator><general name="a" joint="j" dyntype="filter"/></actuator>', "dyntype.*'a'"),
        ('<actuator><adhesion name="a" body="b" ctrlrange="0 1"/></actuator>', "transmission.*'a'"),
        ('<extension><plugin plugin="mujoco.pid"/></extension>', "mujoco.pid"),
        (
            '<worldbody><geom name="c" type="cylinder" size="1 1" pos="0 0 9"/></worldbody>',
            "cylinder c with sphere g",
        ),
    ],
)
def test_what_is_not_simulated_is_refused_by_name(more, cause, tmp_path):
    with pytest.raises(hj.RobotFileError, match=cause):
        hj.load_robot(mjcf(tmp_path, BODY, more))


def test_meshes_are_left_out_with_one_warning_and_give_no_mass(tmp_path):
    mesh = '<geometry><mesh filename="package://absent/leg.dae"/></geometry>'
    shapes = f"<visual>{mesh}</visual><collision>{mesh}</collision>"
    massless = (
        '<link name="foot"><collision><geometry><box size="1 1 1"/></geometry></collision></link>'
    )
    fixed = joint("b", "foot", "fixed", '<origin xyz="0 0 -0.5"/>')
    path = urdf(tmp_path, links("ab", shapes) + massless + joint("a", "b") + fixed)
    with pytest.warns(hj.RobotWarning, match="meshes of 'a', 'b'") as caught:
        robot = hj.load_robot(path, floating=True, ground=True, spheres={"foot": 0.7})
    assert len(caught) == 1
    np.testing.assert_equal(robot.mass, [1, 1, 0])
    np.testing.assert_allclose(robot.position(robot.start(), "foot"), [0, 0, 0.7])


def test_missing_assets_of_an_mjcf_file_and_its_soft_contact(tmp_path):
    assets = '<asset><mesh name="m" file="no.stl"/><texture type="2d" file="no.png"/></asset>'
    inertial = '<inertial pos="0 0 0" mass="2" diaginertia="1 1 1"/>'
    geoms = '<geom name="hull" type="mesh" mesh="m"/><geom size="1" solref="0.1 1"/>'
    body = f"<body><freejoint/>{inertial}{geoms}</body>"
    with pytest.warns(hj.RobotWarning, match="meshes of 'hull'.*solref") as caught:
        robot = hj.load_robot(mjcf(tmp_path, body, assets), ground=True)
    assert len(caught) == 1 and len(robot.pairs) == 1 and robot.mass[1] == 2


def test_a_mesh_that_gives_mass_must_be_there(tmp_path):
    body = '<body><freejoint/><geom type="mesh" mesh="no"/></body>'
    with pytest.raises(hj.RobotFileError, match="no.stl"):
        hj.load_robot(mjcf(tmp_path, body, '<asset><mesh file="no.stl"/></asset>'))


def test_included_files(tmp_path):
    (tmp_path / "a part.xml").write_bytes(f"<mujoco>{BODY}</mujoco>".encode("utf-16"))
    assert hj.load_robot(mjcf(tmp_path, '<include file="a part.xml"/>')).coordinates == ("j",)


def test_options_and_names():
    robot = load(DATA / "arm.urdf", floating=True)
    assert robot.coordinates[6:] == ("root.qz", "shoulder", "elbow", "reach", "pan")
    assert robot.inputs == 4 and robot.start({"elbow": 1.0}).q[8] == 1
    np.testing.assert_equal(robot.input_limits[1], [np.inf, 30, 100, np.inf])
    assert "limits" in robot.contacts() and not load(DATA / "arm.urdf", limits=False).contacts()
    assert load(DATA / "every_joint.xml").start("moving").v[-1] == 2
    for mistake, cause in [
        (lambda: robot.position(robot.start(), "tol"), "tool"),
        (lambda: robot.replace(mass=[1, 2]), r"mass.*\(6,\)"),
        (lambda: load(DATA / "arm.urdf", spheres={"feet": 0.1}), "feet"),
        (lambda: load(DATA / "arm.urdf", restitution=2), "restitution"),
        (lambda: hj.simulate(robot, robot.start(), 1.0, 0.1, control=lambda s: s.v), "4 inputs"),
    ]:
        with pytest.raises(ValueError, match=cause):
            mistake()


@pytest.mark.parametrize("height", [0.3, 0.15])
def test_a_floating_link_meets_what_is_fixed_but_an_arm_not_its_base(tmp_path, height):
    solid = "<collision><geometry>{}</geometry></collision>".format
    parts = links("w", solid('<box size="1 1 .2"/>')) + links("ab", solid('<sphere radius=".05"/>'))
    ball = joint("w", "b", "floating", f'<origin xyz=".3 0 {height}"/>')
    robot = hj.load_robot(urdf(tmp_path, parts + joint("w", "a") + ball))
    assert {frozenset(x) for x in robot.pairs} == {frozenset("wb"), frozenset("ab")}
    np.testing.assert_allclose(robot.contacts()["b"].gap(robot.start()), height - 0.15, atol=1e-9)


def test_a_keyframe_that_moves_a_mocap_body_is_reported_when_it_is_used(tmp_path):
    keys = '<key name="still"/><key name="up" mpos="0 0 2"/><key name="turned" mquat="0 1 0 0"/>'
    world = f'<body name="hand" mocap="true" pos="0 0 1" euler="10 0 0"/>{BODY}'
    robot = hj.load_robot(mjcf(tmp_path, world, f"<keyframe>{keys}</keyframe>"))
    robot.start("still")
    for name in "up", "turned":
        with pytest.warns(hj.RobotWarning, match=f"{name}.*'hand'"):
            robot.start(name)


def test_replacing_a_parameter_without_entries_names_the_remedy(tmp_path):
    robot = hj.load_robot(mjcf(tmp_path, BODY), ground=True, friction=0)
    robot.replace(friction=0, joint_friction=robot.joint_friction, restitution=0.5)
    with pytest.warns(hj.RobotWarning, match="friction above 0 to load_robot") as caught:
        robot.replace(friction=0.5)
    assert caught[0].filename == __file__
    with pytest.warns(hj.RobotWarning, match="frictionloss"):
        jax.eval_shape(lambda x: robot.replace(joint_friction=x), 0.5)


def test_a_number_for_gravity_or_moments_for_an_inertia_are_reported(tmp_path):
    robot = hj.load_robot(mjcf(tmp_path, BODY))
    robot.replace(gravity=0, inertia=np.eye(3), mass=2).replace(gravity=[0, 0, -1.62])
    with pytest.warns(hj.RobotWarning, match="gravity.*Give a vector"):
        robot.replace(gravity=-1.62)
    with pytest.warns(hj.RobotWarning, match="inertia.*Give matrices"):
        jax.eval_shape(lambda x: robot.replace(inertia=x), np.ones(3))


@pytest.mark.parametrize(
    ("axis", "position"), [("0 0 1", [1, 2, 0]), ("1 0 0", [0, 1, 2]), ("0 1 0", [2, 0, 1])]
)
def test_a_planar_joint_slides_along_the_next_two_axes(axis, position, tmp_path):
    robot = load(urdf(tmp_path, links("ab") + joint("a", "b", "planar", f'<axis xyz="{axis}"/>')))
    np.testing.assert_allclose(robot.position(robot.start({"ab.x": 1, "ab.y": 2}), "b"), position)


@pytest.mark.parametrize(
    ("plane", "is_added"),
    [
        ('contype="0" conaffinity="0"', True),
        ('euler="89.99 0 0"', True),
        ('euler="30 0 0"', False),
    ],
)
def test_ground_is_added_unless_a_plane_is_a_floor(plane, is_added, tmp_path):
    world = f'<geom type="plane" size="1 1 1" {plane}/>{BODY}'
    assert (("ground", "g") in hj.load_robot(mjcf(tmp_path, world), ground=True).pairs) == is_added


def test_a_ground_that_nothing_touches_is_reported(tmp_path):
    with pytest.warns(hj.RobotWarning, match="nothing touches the ground"):
        hj.load_robot(urdf(tmp_path, links("a")), floating=True, ground=True)


def test_other_simulators_tags_are_named_wherever_they_stand(tmp_path):
    inside = '<safety_controller k_velocity="1"/><dynamics damping="1" spring_stiffness="1"/>'
    more = """<transmission><actuator><drake:gear_ratio/><drake:rotor_inertia/></actuator>
    </transmission><gazebo mu1="1"><turnGravityOff/><static/><sensor><gravity/></sensor>
    <collision><surface><friction><ode><mu/></ode></friction></surface></collision></gazebo>"""
    with pytest.warns(hj.RobotWarning) as caught:
        hj.load_robot(urdf(tmp_path, links("ab") + joint("a", "b", more=inside) + more))
    (message,) = (str(x.message) for x in caught)
    names = "safety_controller spring_stiffness gear_ratio rotor_inertia mu1 mu static GravityOff"
    assert all(f"{name}'" in message for name in names.split())
    assert "gravity" not in message and "damping" not in message


@pytest.mark.parametrize("kinds", [("planar", "continuous"), ("floating", "continuous")])
@pytest.mark.parametrize("order", [1, -1])
def test_only_single_coordinates_mimic_each_other(kinds, order, tmp_path):
    leader, follower = kinds[::order]
    joints = joint("a", "b", leader) + joint("a", "c", follower, '<mimic joint="ab"/>')
    with pytest.warns(hj.RobotWarning, match="'ac' does not mimic 'ab'"):
        robot = hj.load_robot(urdf(tmp_path, links("abc") + joints))
    assert robot.constraints(robot.start()).size == 0


def test_a_planar_joints_range_is_reported_and_its_effort_may_be_infinite(tmp_path):
    limit = '<limit lower="-1" upper="1" effort="inf"/>'
    with pytest.warns(hj.RobotWarning, match="range of the planar joint 'ab'"):
        robot = hj.load_robot(urdf(tmp_path, links("ab") + joint("a", "b", "planar", limit)))
    assert np.isinf(robot.input_limits).all()


def test_an_origin_may_be_turned_by_a_quaternion(tmp_path):
    content = links("ab") + joint("a", "b", more='<origin quat_xyzw="0 0 1 1"/>')
    robot = hj.load_robot(urdf(tmp_path, content))
    np.testing.assert_allclose(robot.rotation(robot.start(), "b")[:, 0], [0, 1, 0], atol=1e-15)
    with pytest.raises(hj.RobotFileError, match=r"quat_xyzw.*zero"):
        hj.load_robot(urdf(tmp_path, content.replace("0 0 1 1", "0 0 0 0")))
