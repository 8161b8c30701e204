"""The swing-up of a cart-pole with friction, by `hj.ContactImplicit` and by nosnoc.

Both find the sequence of sticking and slipping themselves. nosnoc has the settings of its own
example, 20 held inputs with two elements each, and then finer grids. Each plan is also replayed by
`hj.simulate`: the miss is the largest error of the final state. Solves exclude the first call, in
which `replay=None` reuses what the default has compiled.
"""

import warnings

import jax.numpy as jnp
import numpy as np
from timing import duration, installed, table, timed

import hybridjax as hj

TARGET, TIME = np.array([0, np.pi, 0, 0]), 5.0
RUNNING, FINAL = np.array([10.0, 100, 1, 1]), np.array([500.0, 100, 10, 10])


class CartPole(hj.System):
    def lagrangian(self, s):
        (speed, rate), cos = s.v, jnp.cos(s.q[1])
        return 1.1 * speed**2 / 2 + 0.1 * speed * rate * cos + 0.05 * rate**2 + 0.981 * cos

    def actuation(self, s, u):
        return jnp.append(u, 0)

    def contacts(self):
        return {"rail": hj.Friction(lambda s: s.v[0], 1.0, lambda s, a: 2.0)}


def state(s):
    return jnp.concatenate([s.q, s.v])


def hybridjax_solver(method):
    """A function that solves the problem, and returns its cost, its input and its final state."""
    problem = hj.ControlProblem(
        CartPole(),
        hj.State([1.0, 0.0], [0.0, 0.0]),
        inputs=1,
        duration=TIME,
        running_cost=lambda s, u: RUNNING @ (state(s) - TARGET) ** 2 + u @ u,
        final_cost=lambda s: FINAL @ (state(s) - TARGET) ** 2,
        path=lambda s, u: [5 - s.q[0], 5 + s.q[0]],
        input_bounds=(-30, 30),
    )

    def solve():
        plan = hj.optimize(problem, method)
        return float(plan.cost) if plan.ok else np.nan, plan.control, state(plan.trajectory.final)

    return solve


def nosnoc_solver(inputs):
    """The same, by finite elements with switch detection."""
    import casadi as ca

    with warnings.catch_warnings():
        import nosnoc

    x, u = ca.SX.sym("x", 4), ca.SX.sym("u")
    sin, cos, squares = ca.sin(x[1]), ca.cos(x[1]), (x - TARGET) ** 2
    mobility = ca.inv(ca.blockcat([[1.1, 0.1 * cos], [0.1 * cos, 0.1]]))
    fields = [
        ca.vertcat(x[2:], mobility @ ca.vertcat(u + friction + 0.1 * x[3] ** 2 * sin, -0.981 * sin))
        for friction in (-2, 2)
    ]
    signs, limits = np.array([[1], [-1]]), np.array([5, np.inf, np.inf, np.inf])
    model = nosnoc.NosnocModel(x, np.eye(4)[0], [ca.horzcat(*fields)], c=[x[2]], S=[signs], u=u)
    costs = {"f_q": ca.dot(RUNNING, squares) + u**2, "f_terminal": ca.dot(FINAL, squares)}
    problem = nosnoc.NosnocOcp(np.array([-30.0]), np.array([30.0]), None, -limits, limits, **costs)
    options = nosnoc.NosnocOpts(terminal_time=TIME, N_stages=inputs, N_finite_elements=2)
    solver = nosnoc.NosnocSolver(options, model, problem)

    def solve():
        found = solver.solve()
        control = hj.Hold(np.arange(inputs) * TIME / inputs, np.array(found["u_list"]))
        cost = found["cost_val"] if found["status"] == nosnoc.Status.SUCCESS else np.nan
        return float(cost), control, found["x_out"]

    return solve


def main(grids=(20, 50, 100)):
    hj.configure()
    solvers = {
        "ContactImplicit()": lambda: hybridjax_solver(hj.ContactImplicit()),
        "with replay=None": lambda: hybridjax_solver(hj.ContactImplicit(replay=None)),
    }
    if installed("nosnoc"):
        solvers |= {f"nosnoc, {n} inputs": lambda n=n: nosnoc_solver(n) for n in grids}
    rows, times = [], []
    for name, make in solvers.items():
        solve, setup = timed(make)
        (cost, control, end), first = timed(solve)
        # A slow solve is not worth repeating.
        times.append(first if "nosnoc" in name else min(timed(solve)[1] for _ in range(3)))
        run = hj.simulate(CartPole(), hj.State([1, 0], [0, 0]), TIME, control=control, rtol=1e-11)
        miss = np.abs(state(run.final) - end).max()
        ratios = ", ".join(f"{ours / times[-1]:.2f}" for ours in times[:2] if "nosnoc" in name)
        figures = map(duration, (setup + first, times[-1]))
        rows.append([name, f"{cost:.2f}", f"{miss:.1g}", *figures, ratios])
    header = ["solver", "cost", "miss", "first call", "solve", "ours / this"]
    table("Cart-pole with friction, no sequence given", header, rows)


if __name__ == "__main__":
    main()
