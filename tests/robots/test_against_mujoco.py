"""Without contact, a robot's equations are MuJoCo's. Its gaps are MuJoCo's distances."""

import itertools

import jax
import numpy as np
import pytest

import hybridjax as hj
from hybridjax.compiler.formulas._formula import tangent
from hybridjax.compiler.formulas._primitive import evaluate
from hybridjax.mechanics._dynamics import free_force, mass_matrix
from hybridjax.mechanics._model import Model, point_of
from tests.robots.files import DATA, WALKERS, load, mjcf, path_of

mujoco = pytest.importorskip("mujoco")
pytestmark = pytest.mark.filterwarnings("ignore:compiler attribute")


def peer_of(path, floating=False):
    spec = mujoco.MjSpec.from_file(str(path))
    spec.compiler.fusestatic = False
    if floating:
        spec.worldbody.bodies[0].add_freejoint()
    model = spec.compile()
    model.opt.disableflags |= mujoco.mjtDisableBit.mjDSBL_CONSTRAINT
    return model, mujoco.MjData(model)


def scatter(model, data, rng, spread=0.5):
    data.qpos[:], data.qvel[:] = model.qpos0, rng.normal(0, 2, model.nv)
    mujoco.mj_integratePos(model, data.qpos, rng.normal(0, spread, model.nv), 1.0)
    return hj.State(data.qpos.copy(), data.qvel.copy())


@pytest.mark.parametrize(
    ("name", "floating"),
    [*((x, False) for x in (*WALKERS, "every_joint.xml", "arm.urdf")), ("arm.urdf", True)],
)
def test_mass_matrices_accelerations_and_positions(name, floating):
    robot = load(path_of(name), floating=floating, collisions=False)
    (model, data), rng = peer_of(path_of(name), floating), np.random.default_rng(0)

    @jax.jit
    def equations(robot, s, u):
        x = point_of(s, np.zeros(0, bool), u, robot.quaternions)
        x = x._replace(closed=np.zeros(robot._structure.assembly.limits.results[0], bool))
        traced = Model(robot, x)
        return mass_matrix(traced, x), free_force(traced, x)

    for _ in range(5):
        s, u = scatter(model, data, rng), rng.uniform(-1.5, 1.5, robot.inputs)
        (data.ctrl if model.nu else data.qfrc_applied[-len(u) :])[:] = u
        mujoco.mj_forward(model, data)
        expected = np.zeros((model.nv, model.nv))
        for row, unit in zip(expected, np.eye(model.nv), strict=True):
            mujoco.mj_mulM(model, data, row, unit)
        mass, force = equations(robot, s, u)
        np.testing.assert_allclose(mass, expected, rtol=0, atol=1e-10)
        np.testing.assert_allclose(np.linalg.solve(mass, force), data.qacc, rtol=1e-9, atol=1e-9)
    for link in filter(lambda x: x[:4] != "body", robot.links):
        np.testing.assert_allclose(robot.position(s, link), data.body(link).xpos, atol=1e-12)
        np.testing.assert_allclose(
            robot.rotation(s, link).ravel(), data.body(link).xmat, atol=1e-12
        )


def test_a_simulation_follows_mujocos():
    path = DATA / "arm.urdf"
    robot, (model, data) = load(path, floating=True, limits=False), peer_of(path, floating=True)
    start, u = scatter(model, data, np.random.default_rng(1)), np.array([1.0, -0.5, 0.3, 0.01])
    run = hj.simulate(robot, start, 0.2, 0.002, control=lambda s: u)
    model.opt.timestep, model.opt.integrator = 1e-5, mujoco.mjtIntegrator.mjINT_RK4
    data.qfrc_applied[6:] = u
    mujoco.mj_step(model, data, 20_000)
    np.testing.assert_allclose(run.final.q, data.qpos, atol=1e-8)
    np.testing.assert_allclose(run.final.v, data.qvel, atol=1e-7)


SIZES = {"sphere": "0.1", "capsule": "0.1 0.3", "cylinder": "0.1 0.3", "plane": "1 1 1"}
PAIRS = [
    *(("plane", x) for x in ("sphere", "capsule", "box", "cylinder", "ellipsoid")),
    *itertools.product(("sphere", "capsule"), repeat=2),
    ("sphere", "box"),
]


STEPS = 1e-7, -1e-7


def two_shapes(folder, first, second):
    a, b = (
        f'<geom type="{x}" size="{SIZES.get(x, "0.1 0.2 0.3")}" euler="10 20 0"/>'
        for x in (first, second)
    )
    a = a if first == "plane" else f"<body><freejoint/>{a}</body>"
    return mjcf(folder, f'{a}<body pos="0 0 1.5"><freejoint/>{b}</body>')


@pytest.mark.parametrize(("first", "second"), PAIRS)
def test_gaps_are_distances_and_slips_are_tangential_velocities(first, second, tmp_path):
    path = two_shapes(tmp_path, first, second)
    robot, rng = load(path), np.random.default_rng(2)
    (contact,) = robot.contacts().values()
    model, data = peer_of(path)
    for _ in range(20):
        s, ends = scatter(model, data, rng, 0.3), np.zeros(6)
        mujoco.mj_forward(model, data)
        distance = mujoco.mj_geomDistance(model, data, 0, 1, 10.0, ends)
        nearest = np.argmin(contact.gap(s))
        assert contact.gap(s)[nearest] == pytest.approx(distance, abs=1e-9)
        jacobians = np.zeros((2, 3, model.nv))
        # While the shapes are apart, the slip is that at the nearest point of one of them.
        point = ends[3:] if robot.pairs[0][1] == robot.geoms[1] else ends[:3]
        for jacobian, body in zip(jacobians, model.geom_bodyid, strict=True):
            mujoco.mj_jac(model, data, jacobian, None, point, body)
        slip = np.cross((jacobians[1] - jacobians[0]) @ s.v, (ends[3:] - ends[:3]) / distance)
        assert np.linalg.norm(contact.slip(s)[nearest]) == pytest.approx(np.linalg.norm(slip))


@pytest.mark.parametrize("name", ["hopper", "humanoid", *PAIRS], ids=str)
def test_the_rates_of_gaps_are_their_derivatives(name, tmp_path):
    robot = load(path_of(name) if name in WALKERS else two_shapes(tmp_path, *name))
    rng, home = np.random.default_rng(3), np.asarray(robot.start().q)
    q, dq = home + rng.normal(0, 0.5, (20, len(home))), rng.normal(size=len(home))
    sizes = robot.size, rng.normal(0, 0.1, robot.size.shape)
    for patch in robot._structure.patches:
        above, below = (evaluate(patch.gaps, q + h * dq, sizes[0] + h * sizes[1]) for h in STEPS)
        (rates,) = evaluate(tangent(patch.gaps, (True, True)), q, sizes[0], dq, sizes[1])
        np.testing.assert_allclose(rates, (above[0] - below[0]) / (2 * STEPS[0]), atol=1e-7)


@pytest.mark.parametrize("name", WALKERS)
def test_the_pairs_are_those_that_mujoco_tests(name):
    model, data = peer_of(path_of(name))
    model.opt.disableflags, model.geom_margin[:] = mujoco.mjtDisableBit.mjDSBL_MIDPHASE, 10.0
    model.body_margin[:] = 10.0
    mujoco.mj_forward(model, data)
    expected = {frozenset(model.geom(k).name for k in x.geom) for x in data.contact}
    assert {frozenset(pair) for pair in load(path_of(name)).pairs} == expected


@pytest.mark.parametrize(
    ("outer", "inner"), [("auto", "true"), ("false", "auto"), ("true", "auto")]
)
def test_an_attached_mesh_gives_mass_as_its_own_file_says(outer, inner, tmp_path):
    given = '<inertial pos="0 0 0" mass="3" diaginertia="1 1 1"/>' * (outer != "false")
    body = f'<body name="b"><joint/>{given}<geom type="mesh" mesh="m"/><geom size=".02"/></body>'
    mesh = '<asset><mesh name="m" vertex="0 0 0 .3 0 0 0 .2 0 0 0 .1"/></asset>'
    compiler = '<compiler inertiafromgeom="{}"/>'.format
    mjcf(tmp_path, body, compiler(inner) + mesh).rename(tmp_path / "part.xml")
    part = '<asset><model name="p" file="part.xml"/></asset>'
    path = mjcf(tmp_path, '<attach model="p" body="b" prefix="p"/>', compiler(outer) + part)
    np.testing.assert_allclose(load(path).mass, peer_of(path)[0].body_mass)


def test_overridden_friction_is_that_of_mujocos_contacts(tmp_path):
    ball = '<body pos="{0} 0 0"><freejoint/><geom name="{0}" size=".1"/></body>'.format
    world = f'<geom name="p" type="plane" size="1 1 1"/>{ball(0)}{ball(1)}'
    more = '<option o_friction=".1 .1 0 0 0" o_margin=".01"><flag override="enable"/></option>'
    more += '<contact><pair geom1="p" geom2="0" friction=".7 .7"/></contact>'
    model, data = peer_of(path := mjcf(tmp_path, world, more))
    model.opt.disableflags = 0
    mujoco.mj_forward(model, data)
    with pytest.warns(hj.RobotWarning, match="o_margin"):
        assert set(hj.load_robot(path).friction) == set(data.contact.friction[:, 0]) == {0.1}


@pytest.mark.parametrize("flags", ['spring="disable"', 'spring="disable" damper="disable"'])
def test_gravity_is_compensated_unless_springs_and_dampers_are_both_off(flags, tmp_path):
    body = '<body gravcomp=".7"><joint type="slide"/><geom size=".1"/></body>'
    model, data = peer_of(path := mjcf(tmp_path, body, f"<option><flag {flags}/></option>"))
    mujoco.mj_forward(model, data)
    work = load(path).lagrangian(hj.State([1.0], [0.0]))
    assert work == pytest.approx(data.qfrc_smooth[0])
