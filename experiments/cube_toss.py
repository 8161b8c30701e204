"""Fits friction, restitution and size to measured tosses of a cube, by gradients through contact.

The tosses are those of Pfrommer, Halm and Posa (2020), from `assets/contactnets_cube` of the
repository DAIRLab/dair_pll. Give them as one .npz file with the arrays "0", "1", ...: a row for
each 1/148 s, with the quaternion (w, x, y, z), the position, the angular velocity in the body and
the velocity, in SI units. The even tosses are fitted and the odd ones scored.

    python experiments/cube_toss.py tosses.npz
"""

import sys
import tempfile
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax

import hybridjax as hj

RATE, STEPS_PER_ROW, SIDE = 148, 5, 0.1048
ITERATIONS, BATCH = 60, 64
ANGLE_WEIGHT = 2.0
"""In sides for a radian. A smaller cube turns more like the measured one, but rests too low."""
GUESS = {"friction": 0.4, "restitution": 0.4, "side": SIDE}
URDF = f"""<robot name="cube"><link name="cube">
  <inertial><mass value="0.37"/><inertia ixx="8.1e-4" iyy="8.1e-4" izz="8.1e-4"/></inertial>
  <collision><geometry><box size="{SIDE} {SIDE} {SIDE}"/></geometry></collision>
</link></robot>"""


def load_cube():
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "cube.urdf")).write_text(URDF)
        return hj.load_robot(path, floating=True, ground=True)


def load_tosses(path):
    """Their rows as `q` and then `v`, padded to one length, and each row's weight in a mean."""
    with np.load(path) as file:
        tosses = [file[str(k)][:, np.r_[4:7, :4, 10:13, 7:10]] for k in range(len(file))]
    lengths = np.array([len(toss) for toss in tosses])[:, None]
    rows = np.arange(lengths.max())
    padded = np.array([toss[np.minimum(rows, len(toss) - 1)] for toss in tosses])
    padded[..., 3:7] /= np.linalg.norm(padded[..., 3:7], axis=-1, keepdims=True)
    return padded, (rows < lengths) / lengths


def simulated(cube, parameters, toss):
    friction, restitution, side = (parameters[name] for name in GUESS)
    cube = cube.replace(friction=friction, restitution=restitution, size=side / 2)
    start, rows = hj.State(toss[0, :7], toss[0, 7:]), len(toss) - 1
    settings = {"steps": rows * STEPS_PER_ROW, "save_every": STEPS_PER_ROW, "max_events": 512}
    return hj.simulate(cube, start, rows / RATE, throw=False, **settings)


def errors(cube, parameters, toss, weights):
    """The mean distance in sides, the mean angle in radians, and whether the run succeeded."""

    def norm(x):
        return jnp.sqrt(jnp.sum(x**2, axis=1) + 1e-18)

    run, measured = simulated(cube, parameters, toss), toss[:, 3:7]
    cosine = jnp.sum(run.q[:, 3:] * measured, axis=1)
    angle = 2 * jnp.arctan2(norm(run.q[:, 3:] - cosine[:, None] * measured), jnp.abs(cosine))
    return weights @ norm(run.q[:, :3] - toss[:, :3]) / SIDE, weights @ angle, run.ok


def fit(cube, tosses, weights):
    """Adam on the logarithms. A side is known to a few percent, so it moves in smaller steps."""
    paces = {"friction": 1.0, "restitution": 1.0, "side": 0.05}

    def parameters_of(x):
        return {name: GUESS[name] * jnp.exp(paces[name] * x[k]) for k, name in enumerate(GUESS)}

    def loss(x, toss, weights):
        distance, angle, _ = errors(cube, parameters_of(x), toss, weights)
        return distance + ANGLE_WEIGHT * angle

    optimiser = optax.adam(optax.cosine_decay_schedule(0.15, ITERATIONS), b1=0.7, b2=0.9)

    @jax.jit
    def step(x, state, tosses, weights):
        slopes = jax.vmap(jax.grad(loss), (None, 0, 0))(x, tosses, weights)
        # A toss that nearly topples has a huge gradient, which says little of its neighbours.
        limit = 2 * jnp.nanmedian(jnp.abs(slopes), axis=0)
        updates, state = optimiser.update(jnp.nanmean(slopes.clip(-limit, limit), axis=0), state)
        return x + updates, state

    x, rng = jnp.zeros(3), np.random.default_rng(0)
    state = optimiser.init(x)
    for _ in range(ITERATIONS):
        batch = rng.choice(len(tosses), min(BATCH, len(tosses)), replace=False)
        x, state = step(x, state, tosses[batch], weights[batch])
    return parameters_of(x)


def main(path):
    cube, (tosses, weights) = load_cube(), load_tosses(path)
    fitted = fit(cube, tosses[::2], weights[::2])
    score = jax.jit(jax.vmap(errors, (None, None, 0, 0)))
    figure, axes = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
    for label, parameters in {"guess": GUESS, "fit": fitted}.items():
        parameters = {name: np.float64(x) for name, x in parameters.items()}
        print(f"{label}: " + ", ".join(f"{name} {x:.4f}" for name, x in parameters.items()))
        for first, which in enumerate(("even", "odd")):
            distance, angle, ok = score(cube, parameters, tosses[first::2], weights[first::2])
            print(
                f"  {len(ok)} {which} tosses, {np.sum(~ok)} failed: position {distance.mean():.2%} "
                f"of the side, rotation {np.degrees(angle.mean()):.2f}°"
            )
        axes[0].ecdf(100 * distance, label=label)
        axes[1].ecdf(np.degrees(angle), label=label)
    axes[0].set(xlabel="position error, % of the side", ylabel="share of the odd tosses")
    axes[1].set(xlabel="rotation error, degrees")
    axes[1].legend(frameon=False)
    Path("output").mkdir(exist_ok=True)
    figure.savefig("output/cube_toss.png", dpi=120)


if __name__ == "__main__":
    if len(sys.argv) != 2 or not Path(sys.argv[1]).is_file():
        sys.exit(__doc__)
    hj.configure()
    main(sys.argv[1])
