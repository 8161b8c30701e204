"""Random programs, whose results are exact functions of their inputs but for the order of sums."""

import random

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

SPECIAL = [0.0, -0.0, np.nan, np.inf, -np.inf]


def arguments(seed, length, members):
    """Real matrices and vectors, and indices that are often out of range."""
    rng = np.random.default_rng(seed)

    def reals(*shape):
        values = rng.integers(-8, 9, (members, *shape)) / 4
        rare = rng.random(values.shape) < rng.choice([0, 0.1], (members, *[1] * len(shape)))
        return np.where(rare, rng.choice(SPECIAL, values.shape), values)

    integers = rng.integers(-3, length + 3, (members, length)).astype(np.int32)
    extreme = rng.choice([-(2**31), 2**31 - 1, 0, -1], integers.shape).astype(np.int32)
    return (
        reals(3, length),
        reals(length),
        np.where(rng.random(integers.shape) < 0.1, extreme, integers),
    )


def tamed(x):
    """Multiples of a quarter below four, whose short sums of products are exact."""
    return jnp.where(jnp.isfinite(x), jnp.fmod(jnp.round(4 * x), 16.0) / 4, x)


def counted_up(x, count):
    return lax.while_loop(lambda c: c[1] > 0, lambda c: (c[0] + 1, c[1] - 1), (x, count))[0]


def on_vectors(pick):
    """One operation `(a, x, i) -> vector`, of a matrix, a vector and indices."""
    k, mode = pick(range(3)), pick(["clip", "fill", "drop"])
    return pick(
        [
            lambda a, x, i: a[k] + x,
            lambda a, x, i: a[k] * x - a[k - 1],
            lambda a, x, i: 0 - x,
            lambda a, x, i: -x - a[k],
            lambda a, x, i: 0 * x,
            lambda a, x, i: jnp.zeros_like(x) / x,
            lambda a, x, i: jnp.eye(x.size)[k] * x,
            lambda a, x, i: jnp.sign(1 / x) * jnp.sign(a[k]),
            lambda a, x, i: jnp.maximum(x, a[k]) + jnp.minimum(jnp.abs(x), jnp.abs(a[0])),
            lambda a, x, i: jnp.clip(x, -1, a[k]),
            lambda a, x, i: jnp.where(x < a[k], x, jnp.floor(a[0])),
            lambda a, x, i: jnp.arctan2(x, a[k]),
            lambda a, x, i: jnp.ceil(x) + lax.round(a[k]) + x % 0.75,
            lambda a, x, i: jnp.where(jnp.isnan(x) ^ jnp.signbit(jnp.nan_to_num(a[k])), 1.0, x),
            lambda a, x, i: x.astype(np.float32).astype(float) ** 3,
            lambda a, x, i: (a @ x) @ a,
            lambda a, x, i: jnp.sum(a * x, 0) + jnp.max(a, 1)[k] + jnp.min(x[:0], initial=1.0),
            lambda a, x, i: jnp.einsum("ij,ik->jk", a, a).sum(k % 2),
            lambda a, x, i: jnp.cumsum(a, k % 2)[k] + lax.cummax(x, reverse=True),
            lambda a, x, i: jnp.roll(x, k + 1)[::-1],
            lambda a, x, i: a.T.ravel()[k : k + 2 * x.size : 2],
            lambda a, x, i: lax.pad(x, 0.5, [(-k, 1, 1)])[: x.size],
            lambda a, x, i: (
                jnp.concatenate([a[:, :k], a[::-1, k:]], 1)[0] + jnp.tile(x[:1], x.size)
            ),
            lambda a, x, i: x.at[i].get(mode=mode),
            lambda a, x, i: jnp.take_along_axis(a, i[None] % 3, 0)[0],
            lambda a, x, i: a[i[0]] + x[i[1]],
            lambda a, x, i: x.at[i].add(a[k], mode=mode),
            lambda a, x, i: x.at[i].max(a[k], mode=mode).at[i[0]].set(2.0, mode=mode),
            lambda a, x, i: jax.vmap(lambda row, j: row.at[j].set(1.0))(a, i[:3])[k],
            lambda a, x, i: lax.dynamic_update_slice(
                x, lax.dynamic_slice(a[k], i[:1], [2]), i[1:2]
            ),
            lambda a, x, i: jnp.sort(x) + jnp.interp(a[k], jnp.arange(x.size) / 2, tamed(i * 0.25)),
            lambda a, x, i: jax.vmap(counted_up)(a, i[:3] % 4)[k],
            lambda a, x, i: lax.select_n(jnp.clip(i, 0, 2), *a),
        ]
    )


def on_integers(pick):
    """One operation `(a, x, i) -> indices`."""
    return pick(
        [
            lambda a, x, i: lax.div(i, i[::-1]) + lax.rem(i, jnp.roll(i, 1)),
            lambda a, x, i: i // 3 - i % 4 + jnp.abs(i) * jnp.sign(i),
            lambda a, x, i: (i << i[::-1]) ^ (i >> i[0]) | lax.shift_right_logical(i, i) & ~i,
            lambda a, x, i: (x * 1e9).astype(np.int32) + (x > 0) + i.astype(np.uint8),
            lambda a, x, i: (jnp.argmax(a, 0) + jnp.argmin(x) + jnp.argsort(i)).astype(np.int32),
            lambda a, x, i: jnp.cumsum(i, dtype=np.int32) + jnp.any(a > 1, 0) + jnp.all(x != 1),
        ]
    )


def block(rng, length, depth):
    """A function from `(a, x, i)` to the same, with loops and branches nested to that depth."""
    steps = [step(rng, depth) for _ in range(length)]

    def run(*state):
        for function in steps:
            state = function(*state)
        return state

    return run


def step(rng, depth):
    vector, integers = on_vectors(rng.choice), on_integers(rng.choice)
    plain = [
        lambda a, x, i: (a, tamed(vector(a, x, i)), i),
        lambda a, x, i: (a.at[i[0]].set(tamed(vector(a, x, i))), x, i),
        lambda a, x, i: (a.at[1].set(x), a[1], i),
        lambda a, x, i: (a, x, integers(a, x, i)),
    ]
    if depth == 0 or rng.random() < 0.5:
        return rng.choice(plain + plain[:2])
    first, second = (block(rng, 2, depth - 1) for _ in range(2))

    def loop(a, x, i):
        def body(carry):
            count, state, other = carry
            new = first(*state)
            # The two vectors change places, and the loop reads its own start.
            return count + 1, (new[0], other, new[2]), tamed(new[1] + x)

        return lax.while_loop(lambda c: c[0] < i[0] % 4, body, (0, (a, x, i), a[0]))[1]

    def scan(a, x, i):
        def body(state, row):
            a, x, i = first(state[0], row, state[2])
            return (a, state[1], i), x

        (b, _, i), rows = lax.scan(body, (a, x, i), a, reverse=True)
        return rows, b[0], i

    def keeps_the_old(a, x, i):
        b, y, j = lax.cond(i[1] > 2, first, lambda *state: state, a, x, i)
        return b, tamed(y + a[0]), j

    return rng.choice(
        [
            loop,
            scan,
            keeps_the_old,
            lambda a, x, i: lax.cond(x[0] > 0, first, second, a, x, i),
            lambda a, x, i: lax.switch(i[0], [first, lambda *s: s, second], a, x, i),
            lambda *state: lax.fori_loop(0, 2, lambda _, s: first(*s), state),
        ]
    )


def program(seed):
    return block(random.Random(seed), 5, 2)
