"""Linear complementarity with redundant rows, by Goldfarb and Idnani's dual active-set method."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, DTypeLike, Float, Int

from ._linear import solve


def pack(mask: Bool[Array, " m"], values: Float[Array, "m *k"], slots: int) -> Float[Array, "..."]:
    """The rows of `values` where `mask` holds, in at most `slots` rows; the others are zero."""
    kept = jnp.where(mask.reshape(-1, *[1] * (values.ndim - 1)), values, 0)
    return kept if len(mask) <= slots else _placement(mask, slots, values.dtype) @ kept


def unpack(mask: Bool[Array, " m"], values: Float[Array, " slots"]) -> Float[Array, " m"]:
    """The reverse of `pack`, with zeros where `mask` does not hold."""
    if len(mask) == len(values):
        return jnp.where(mask, values, 0)
    return values @ _placement(mask, len(values), values.dtype)


def _placement(mask: Bool[Array, " m"], slots: int, dtype: DTypeLike) -> Float[Array, "slots m"]:
    rank = jnp.cumsum(mask, dtype=jnp.int32)
    return (mask & (rank == jnp.arange(1, slots + 1, dtype=jnp.int32)[:, None])).astype(dtype)


class Solution(NamedTuple):
    """The solution of a complementarity problem.

    Attributes:
        multipliers: Zero outside `basis`.
        basis: Independent rows without slack, which span all such rows.
        tight: The rows without slack.
        solved: False if the rows contradict each other.
    """

    multipliers: Float[Array, " m"]
    basis: Bool[Array, " m"]
    tight: Bool[Array, " m"]
    solved: Bool[Array, ""]


class _Pivoting(NamedTuple):
    multipliers: Float[Array, " m"]
    basis: Bool[Array, " m"]
    redundant: Bool[Array, " m"]
    entering: Bool[Array, " m"]
    pivots: Int[Array, ""]
    solved: Bool[Array, ""]


def complementarity(
    rows: Float[Array, "m n"],
    response: Float[Array, "n m"],
    offset: Float[Array, " m"],
    tolerance: Float[Array, " m"],
    unilateral: Bool[Array, " m"],
    bilateral: Bool[Array, " m"],
) -> Solution:
    """Solve `0 <= multipliers ⊥ offset + rows @ response @ multipliers >= 0`.

    `response` is `inverse(M) @ rows.T` for a positive definite M. Bilateral rows get no slack
    and a multiplier of either sign; rows in neither mask are ignored. A slack within `tolerance`
    is zero. No m-by-m matrix is formed, so a pivot costs time linear in the number of rows.
    """
    count, slots = len(offset), min(rows.shape)
    eps = float(jnp.finfo(offset.dtype).eps)
    stiffness = jnp.sum(rows * response.T, axis=1)
    positions = jnp.arange(count, dtype=jnp.int32)

    def slack(multipliers: Array) -> tuple[Array, Array]:
        terms = jnp.abs(offset) + jnp.abs(rows) @ (jnp.abs(response) @ jnp.abs(multipliers))
        return offset + rows @ (response @ multipliers), tolerance + 64 * eps * terms

    def best(score: Array, among: Array) -> Array:
        return among & (positions == jnp.argmax(jnp.where(among, score, -jnp.inf)))

    def choose(s: _Pivoting) -> _Pivoting:
        """Bilateral rows enter first, then the most violated, and last the merely tight."""
        values, zero = slack(s.multipliers)
        waiting = ~s.basis & ~s.redundant & (bilateral | (unilateral & (values <= zero)))
        violation = -values * jnp.abs(values) / jnp.where(stiffness > 0, stiffness, 1)
        chosen = best(jnp.where(bilateral, jnp.inf, violation), waiting)
        return s._replace(entering=jnp.where(jnp.any(s.entering), s.entering, chosen))

    def pivot(s: _Pivoting) -> _Pivoting:
        values, zero = slack(s.multipliers)
        value, zero, own = (jnp.sum(jnp.where(s.entering, x, 0)) for x in (values, zero, stiffness))
        bound = jnp.any(s.entering & bilateral)
        violated = bound | (value < -zero)

        # How the basis's multipliers fall as the entering one grows, and what slack that gains.
        held = pack(s.basis, rows, slots)
        coupling = held @ (response @ s.entering.astype(offset.dtype))
        unused = 1 - pack(s.basis, jnp.ones_like(offset), slots)
        fall = solve(held @ pack(s.basis, response.T, slots).T + jnp.diag(unused), coupling)
        gain, fall = own - coupling @ fall, unpack(s.basis, fall)
        independent = (gain > eps**0.7 * own) & (jnp.sum(s.basis) < slots)
        full = jnp.where(independent, jnp.where(violated, -value / gain, 0), jnp.inf)

        yields = s.basis & ~bilateral & (fall * jnp.abs(fall) * stiffness > eps * own) & ~bound
        room = jnp.where(yields & violated, jnp.maximum(s.multipliers, 0) / fall, jnp.inf)
        drops = jnp.min(room) < full
        stuck = ~drops & ~independent
        length = jnp.where(stuck, 0, jnp.minimum(full, jnp.min(room)))
        basis = jnp.where(drops, s.basis & ~best(-room, yields), s.basis | (s.entering & ~stuck))
        multipliers = s.multipliers + length * (s.entering - fall)
        return choose(
            _Pivoting(
                multipliers=jnp.where(basis | s.entering, multipliers, 0),
                basis=basis,
                redundant=(s.redundant & ~drops) | (s.entering & stuck),
                entering=s.entering & drops,
                pivots=s.pivots + 1,
                # A redundant row may miss by its share of the other rows' rounding.
                solved=s.solved & ~(stuck & (jnp.abs(value) > eps**-0.3 * zero)),
            )
        )

    nothing = jnp.zeros(count, bool)
    start = _Pivoting(
        jnp.zeros_like(offset), nothing, nothing, nothing, jnp.int32(0), jnp.array(True)
    )
    end = lax.while_loop(
        lambda s: jnp.any(s.entering) & (s.pivots < 20 * count + 20), pivot, choose(start)
    )
    solved = end.solved & ~jnp.any(end.entering)
    return Solution(end.multipliers, end.basis, end.basis | end.redundant, solved)


def independent_rows(
    rows: Float[Array, "m n"], response: Float[Array, "n m"], priority: Float[Array, " m"]
) -> Bool[Array, " m"]:
    """Rows that span all with a positive `priority`, by Gram and Schmidt in the metric M⁻¹.

    A row goes before all whose priority is lower by one. Otherwise the fractional part counts, as
    far as the row is orthogonal to those before it.
    """
    eps, own = float(jnp.finfo(rows.dtype).eps), jnp.sum(rows * response.T, axis=1)
    rank, weight = jnp.floor(priority), 0.01 + 0.98 * (priority - jnp.floor(priority))

    def take(_: Array, left: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        rows, columns, chosen = left
        squares = jnp.sum(rows * columns, axis=1)
        free = (priority > 0) & ~chosen & (squares > eps**0.7 * own)
        score = jnp.where(free, rank + weight * jnp.sqrt(squares / own), -jnp.inf)
        best = free & (jnp.arange(len(rows)) == jnp.argmax(score))
        row, column = (jnp.sum(jnp.where(best[:, None], x, 0), axis=0) for x in (rows, columns))
        shares = (rows @ column / jnp.where(jnp.any(best), row @ column, 1))[:, None]
        return rows - shares * row, columns - shares * column, chosen | best

    return lax.fori_loop(0, min(rows.shape), take, (rows, response.T, jnp.zeros(len(rows), bool)))[
        2
    ]
