"""What derivatives cost in time and memory, and how the array code scales with the steps."""

import resource

import jax
import jax.numpy as jnp
from timing import best_times, duration, table

import hybridjax as hj

DT = 1e-3


def peak_memory():
    """Of this process, in bytes. It includes what kernels allocate, which XLA does not see."""
    return 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def compiled(function, argument):
    """The function as a call without arguments, and the memory that its first call takes."""
    program = jax.jit(function).lower(argument).compile()
    before = peak_memory()
    jax.block_until_ready(program(argument))
    memory = max(peak_memory() - before, program.memory_analysis().temp_size_in_bytes)
    return lambda: program(argument), memory


def hopper_gradient(calls, steps, **settings):
    def height(hopper):
        def call(state, _):
            run = hj.simulate(hopper, state, state.t + steps * DT, steps=steps, **settings)
            return run.final, None

        return jax.lax.scan(call, hopper.start(), length=calls)[0].q[0]

    return compiled(jax.grad(height), hj.models.Hopper())


def gradients():
    cases = {
        "1 call of 2000 steps": hopper_gradient(1, 2000),
        "1000 calls of 2 steps": hopper_gradient(1000, 2),
        "1 call of 1e7 steps": hopper_gradient(1, 10**7, save_every=None, max_events=60_000),
    }
    times = best_times({name: call for name, (call, _) in cases.items()})
    first = next(iter(times.values()))
    rows = [
        (name, duration(times[name]), f"{times[name] / first:.3g}", f"{memory / 1e6:.3g} MB")
        for name, (_, memory) in cases.items()
    ]
    table("The hopper's gradient", ["Run", "Time", "Ratio", "Memory"], rows)


def array_code():
    hj.configure(native=False)
    heights, ball = jnp.linspace(1, 2, 32), hj.models.BouncingBall(restitution=1.0)

    def heights_of(steps):
        return lambda y: hj.simulate(ball, hj.State([y], [0]), 2.0, steps=steps).q

    rows = []
    for name, transform in {
        "rows": lambda f: f,
        "gradient": lambda f: jax.grad(lambda y: f(y).sum()),
    }.items():
        calls = {n: compiled(jax.vmap(transform(heights_of(n))), heights)[0] for n in (200, 2000)}
        few, many = best_times(calls).values()
        rows.append((name, duration(few), duration(many), f"{many / few:.3g}"))
    table("32 balls on the array code", ["Result", "200 steps", "2000 steps", "Ratio"], rows)


if __name__ == "__main__":
    hj.configure()
    gradients()
    array_code()
