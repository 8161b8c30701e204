"""The compass gait in each peer: `peer(setting)` maps the start to the end state."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np

import hybridjax as hj

END, STRIDES, SLOPE, CLEARANCE = 15.0, 21, 0.0525, 0.1


def accelerations(x, sin, cos):
    stance, swing, a, b = x[0], x[1], x[2], x[3]
    coupling, pull = 2.5 * cos(stance - swing), 2.5 * sin(stance - swing)
    f, g = pull * b * b + 171.675 * sin(stance), -pull * a * a - 24.525 * sin(swing)
    determinant = 16.25 * 1.25 - coupling * coupling
    return (1.25 * f + coupling * g) / determinant, (coupling * f + 16.25 * g) / determinant


def strike(x, cos):
    c = cos(x[0] - x[1])
    leading, trailing = 15 * c * x[2] - 1.25 * x[3], -1.25 * x[2]
    determinant = 16.25 * 1.25 - 6.25 * c * c
    rates = 1.25 * leading + 2.5 * c * trailing, 2.5 * c * leading + 16.25 * trailing
    return [x[1], x[0], rates[0] / determinant, rates[1] / determinant]


class Gait(hj.models.CompassGait):
    """With the guard that SciPy and Diffrax get, which the scuff does not bring to zero."""

    def transitions(self):
        def heel(s):
            return jnp.maximum(2 * SLOPE - s.q[0] - s.q[1], CLEARANCE - s.q[0] + s.q[1])

        return {"strike": hj.Transition(heel, super().transitions()["strike"].reset)}


def hybridjax(setting):
    order, steps = setting
    method = hj.Variational(order, tolerance=1e-6)

    @jax.jit
    def run(x):
        settings = {"method": method, "save_every": None, "max_events": STRIDES, "throw": False}
        final = hj.simulate(gait, hj.State(x[:2], x[2:]), END, steps=steps, **settings).final
        return jnp.concatenate([final.q, final.v])

    gait = Gait()
    return run


def ready_model(**settings):
    """As a user would first write it: with the scuffs located, and with rows and a full log."""

    @jax.jit
    def run(x):
        start = hj.State(x[:2], x[2:])
        final = hj.simulate(hj.models.CompassGait(), start, END, throw=False, **settings).final
        return jnp.concatenate([final.q, final.v])

    return run


def scipy(tolerance):
    from scipy.integrate import solve_ivp

    def field(t, x):
        return [x[2], x[3], *accelerations(x, math.sin, math.cos)]

    def heel(t, x):
        return max(2 * SLOPE - x[0] - x[1], CLEARANCE - x[0] + x[1])

    heel.terminal, heel.direction = True, -1

    def run(x):
        t = 0.0
        while True:
            result = solve_ivp(
                field, (t, END), x, "DOP853", events=heel, rtol=tolerance, atol=tolerance
            )
            t, x = result.t[-1], result.y[:, -1]
            if result.status == 0:
                return x
            x = strike(x, math.cos)

    return run


def diffrax(tolerance):
    return functools.partial(_diffrax, jnp.asarray(tolerance))


@jax.jit
def _diffrax(tolerance, start):
    import diffrax as dx
    import optimistix

    def heel(t, y, args, **_):
        return jnp.maximum(2 * SLOPE - y[0] - y[1], CLEARANCE - y[0] + y[1])

    term = dx.ODETerm(lambda t, x, _: jnp.array([x[2], x[3], *accelerations(x, jnp.sin, jnp.cos)]))
    settings = {
        "stepsize_controller": dx.PIDController(rtol=tolerance, atol=tolerance),
        "event": dx.Event(heel, optimistix.Newton(rtol=1e-10, atol=1e-10)),
        "adjoint": dx.RecursiveCheckpointAdjoint(checkpoints=32),
        "max_steps": 32,
        "throw": False,
    }

    def stride(carry, _):
        solution = dx.diffeqsolve(term, dx.Dopri8(), carry[0], END, 0.1, carry[1], **settings)
        x = solution.ys[-1]
        return (
            solution.ts[-1],
            jnp.where(solution.event_mask, jnp.array(strike(x, jnp.cos)), x),
        ), None

    return jax.lax.scan(stride, (jnp.zeros(()), start), length=STRIDES)[0][1]


def heyoka_equations():
    """The vector field, and the heel's height up to a factor."""
    import heyoka as hy

    x = hy.make_vars("stance", "swing", "a", "b")
    field = list(zip(x, [x[2], x[3], *accelerations(x, hy.sin, hy.cos)], strict=True))
    return field, 2 * SLOPE - x[0] - x[1]


def heyoka(tolerance):
    import heyoka as hy

    def land(integrator, _):
        state = integrator.state
        if state[0] - state[1] > CLEARANCE:
            state[:] = strike(state.copy(), math.cos)
        return True

    field, height = heyoka_equations()
    heel = hy.t_event(height, callback=land, direction=hy.event_direction.negative)
    integrator = hy.taylor_adaptive(field, [0.0] * 4, tol=tolerance, t_events=[heel])

    def run(start):
        integrator.time, integrator.state[:] = 0.0, start
        integrator.reset_cooldowns()
        integrator.propagate_until(END)
        return integrator.state.copy()

    return run


def heyoka_batch(tolerance):
    """Its batch mode, at the width that it recommends."""
    import heyoka as hy

    def land(integrator, _, lane):
        state = integrator.state[:, lane]
        if state[0] - state[1] > CLEARANCE:
            state[:] = strike(state.copy(), math.cos)
        return True

    (field, height), width = heyoka_equations(), hy.recommended_simd_size()
    heel = hy.t_event_batch(height, callback=land, direction=hy.event_direction.negative)
    integrator = hy.taylor_adaptive_batch(
        field, np.zeros((4, width)), tol=tolerance, t_events=[heel]
    )

    def run(starts):
        ends = []
        for group in starts.reshape(-1, width, 4):
            integrator.set_time(0.0)
            integrator.state[:] = group.T
            integrator.reset_cooldowns()
            integrator.propagate_until(END)
            ends.append(integrator.state.T.copy())
        return np.concatenate(ends)

    return run


def pydrake(tolerance):
    from pydrake.examples import CompassGait
    from pydrake.systems.analysis import ResetIntegratorFromFlags, Simulator

    gait = CompassGait()
    simulator = Simulator(gait)
    ResetIntegratorFromFlags(simulator, "runge_kutta5", 0.1).set_target_accuracy(tolerance)
    context = simulator.get_mutable_context()
    gait.get_input_port(0).FixValue(context, [0.0])
    context.SetAccuracy(tolerance)

    def run(start):
        context.SetTime(0.0)
        context.SetContinuousState(np.asarray(start))
        simulator.Initialize()
        simulator.AdvanceTo(END)
        return context.get_continuous_state_vector().CopyToVector()

    return run
