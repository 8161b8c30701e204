"""Nonlinear programs that are sums of element functions, each of two neighbouring nodes.

Such a program is partially separable, and its Hessian is block-tridiagonal.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from ...compiler._kernel import kernel

_WIDEST_UNROLLED = 12
"""The most variables of a node whose matrices are written out as scalars, which skips their zeros.
More get loops, as LLVM's time grows faster than the length of the code."""
_LONGEST_UNROLLED = 40
"""The most elements for which a kernel would write out each of them, not loop over them."""


class ElementTerms(NamedTuple):
    """What one element adds to the program.

    Attributes:
        cost: Its share of the objective.
        equalities: Values that must vanish.
        inequalities: Values that must not be negative.
        bounds: Affine values that are positive at the guess, and at every iterate after it.
    """

    cost: Float[Array, ""]
    equalities: Float[Array, " equalities"]
    inequalities: Float[Array, " inequalities"]
    bounds: Float[Array, " bounds"]


class ElementGroup(eqx.Module):
    """Elements of one kind.

    Attributes:
        function: `function(shared, datum, left, right)`, the `ElementTerms` of one element.
        data: The `datum` of each element, stacked.
        at: The left node of each element.
        live: Whether each element counts. Those that do not are padding.
        share: The part of a grid that one element stands for, or 1 for an element on its own. It
            weights penalties and barriers, so that refining a grid does not change them.
    """

    function: Callable[[Any, Any, Array, Array], ElementTerms] = eqx.field(static=True)
    data: PyTree
    at: Int[Array, " elements"]
    live: Bool[Array, " elements"]
    share: float = eqx.field(static=True, default=1.0)


class ElementDerivatives(NamedTuple):
    """The derivatives of a group's elements, each in a `BandedProgram.unit` step of its nodes.

    Elements that are written out as scalars keep no `hessian`, but the `point` to find it at. They
    add Jᵀ diag(stiffness) J in the same pass, where the zeros of J are known.
    """

    gradient: Float[Array, "elements pair"]
    jacobian: Float[Array, "elements pair rows"]
    hessian: Float[Array, "elements pair pair"] | None
    point: tuple[Array, ...] = ()


class BandedProgram(eqx.Module):
    """Minimise the sum of the elements' costs, subject to their constraints.

    The constraints of all elements form one vector of rows, kind by kind and element by element.

    Attributes:
        shared: What every element's function is given, such as a model.
        elements: The kinds of element.
        scale: The typical size of each variable of each node.
        free: Which variables may change. The others keep the value of the guess.
    """

    shared: PyTree
    elements: tuple[ElementGroup, ...]
    scale: Float[Array, "nodes width"]
    free: Bool[Array, "nodes width"]
    sizes: tuple[tuple[int, int, int], ...] = eqx.field(static=True)

    def __init__(
        self, shared: PyTree, elements: tuple[ElementGroup, ...], scale: Array, free: Array
    ) -> None:
        def sizes(kind: ElementGroup) -> Any:
            datum = jax.tree.map(lambda leaf: leaf[0], kind.data)
            terms = _terms.eval_shape(kind.function, shared, datum, scale[0], scale[0])
            return tuple(part.size for part in terms[1:])

        self.shared, self.elements, self.scale, self.free = shared, elements, scale, free
        self.sizes = tuple(sizes(kind) for kind in elements)

    @property
    def unit(self) -> Float[Array, "nodes width"]:
        """The change of each variable in a step of one. It is zero for those that are fixed."""
        return jnp.where(self.free, self.scale, 0)

    def rows(self) -> tuple[Bool[np.ndarray, " rows"], Bool[np.ndarray, " rows"], np.ndarray]:
        """For each row: whether it is one-sided, whether it is a bound, and its element's share."""
        parts = [
            np.tile(np.repeat(np.arange(3), sizes), len(kind.at))
            for kind, sizes in zip(self.elements, self.sizes, strict=True)
        ]
        shares = [np.full(p.size, kind.share) for kind, p in zip(self.elements, parts, strict=True)]
        role = np.concatenate(parts)
        return role > 0, role > 1, np.concatenate(shares).astype(self.scale.dtype)

    def split(self, flat: Float[Array, " rows"]) -> list[Float[Array, "elements rows"]]:
        """A value for each row, as one table for each kind of element."""
        shapes = [(len(k.at), sum(s)) for k, s in zip(self.elements, self.sizes, strict=True)]
        parts = jnp.split(flat, np.cumsum([elements * rows for elements, rows in shapes])[:-1])
        return [part.reshape(shape) for part, shape in zip(parts, shapes, strict=True)]

    def evaluate(self, z: Float[Array, "nodes width"]) -> tuple[Array, Float[Array, " rows"]]:
        """The cost of each element, and the value of each row."""
        costs, rows = [], []
        for kind, sizes in zip(self.elements, self.sizes, strict=True):
            cost, values = _over_elements(_values, kind, self.shared, pairs(z, kind))
            satisfied = (np.arange(sum(sizes)) >= sizes[0]).astype(z.dtype)
            costs.append(jnp.where(kind.live, cost, 0))
            rows.append(jnp.where(kind.live[:, None], values, satisfied).ravel())
        return jnp.concatenate(costs), jnp.concatenate(rows)

    def linearise(self, z: Float[Array, "nodes width"], y: Array) -> list[ElementDerivatives]:
        """The cost's gradient, the rows' Jacobian, transposed, and the Hessian of cost - y·rows."""
        found = []
        for kind, multipliers in zip(self.elements, self.split(y), strict=True):
            point = pairs(z, kind), multipliers, pairs(self.unit, kind), kind.live
            if self.scale.shape[1] <= _WIDEST_UNROLLED:
                first = _over_elements(_without_hessian, kind, self.shared, *point)
                found.append(first._replace(point=point))
            else:
                found.append(_over_elements(_by_columns, kind, self.shared, *point))
        return found

    def times(self, derivatives: list[ElementDerivatives], step: Array) -> Float[Array, " rows"]:
        """J step."""
        products = [
            jnp.einsum("kir,ki->kr", d.jacobian, pairs(step, kind)).ravel()
            for kind, d in zip(self.elements, derivatives, strict=True)
        ]
        return jnp.concatenate(products)

    def gradient(
        self, derivatives: list[ElementDerivatives], y: Array
    ) -> Float[Array, "nodes width"]:
        """∇cost - Jᵀy."""
        parts = [
            d.gradient - jnp.einsum("kir,kr->ki", d.jacobian, weights)
            for d, weights in zip(derivatives, self.split(y), strict=True)
        ]
        left, right = jnp.split(self._gather(parts), 2, axis=1)
        return left + jnp.roll(right, 1, axis=0)

    def fronts(self, derivatives: list[ElementDerivatives], stiffness: Array) -> Array:
        """H + Jᵀ diag(stiffness) J, in the form that `solve_banded` takes."""

        def front(kind: ElementGroup, d: ElementDerivatives, weights: Array) -> Array:
            if d.hessian is None:
                return _over_elements(_front, kind, self.shared, *d.point, weights)
            return d.hessian + jnp.einsum("kir,kjr->kij", d.jacobian * weights[:, None], d.jacobian)

        return self._gather(list(map(front, self.elements, derivatives, self.split(stiffness))))

    def _gather(self, parts: list[Array]) -> Array:
        """The sum at each node of the values of the elements that begin there."""
        # As long rows, the matrices of a few elements are added in a loop, not entry by entry.
        total = jnp.zeros((len(self.scale), parts[0].size // len(parts[0])), parts[0].dtype)
        for kind, part in zip(self.elements, parts, strict=True):
            rows = part.reshape(len(part), -1)
            total = total.at[kind.at].add(rows, mode="promise_in_bounds", unique_indices=True)
        return total.reshape(-1, *parts[0].shape[1:])


def as_one_kernel(solver: Callable[..., Any], width: int, steps: int) -> Callable[..., Any]:
    """A whole solver as a kernel, if its code would be short. Else only its costly parts are."""
    return kernel(solver) if width <= _WIDEST_UNROLLED and steps > _LONGEST_UNROLLED else solver


def pairs(z: Float[Array, "nodes width"], kind: ElementGroup) -> Float[Array, "elements pair"]:
    """The variables of each element's two nodes, side by side."""
    return jnp.concatenate([z[:-1], z[1:]], axis=1).at[kind.at].get(mode="promise_in_bounds")


@functools.partial(jax.jit, static_argnums=0)
def _terms(function: Any, shared: PyTree, datum: PyTree, left: Array, right: Array) -> ElementTerms:
    """`jax.jit`, here and below, only saves tracing the same element again."""
    return function(shared, datum, left, right)


def _values(function: Any, shared: PyTree, datum: PyTree, pair: Array) -> tuple[Array, Array]:
    cost, *rows = _terms(function, shared, datum, *jnp.split(pair, 2))
    return cost, jnp.concatenate(rows)


def _with_gradient(element: tuple, y: Array, pair: Array) -> tuple[Array, Array, Array]:
    """The cost, the rows, and the gradient of cost - y·rows."""
    (cost, rows), pull = jax.vjp(functools.partial(_values, *element), pair)
    return cost, rows, pull((jnp.ones_like(cost), -y))[0]


def _if_live(live: Array, *parts: Array) -> ElementDerivatives:
    return ElementDerivatives(*(jnp.where(live, x, 0) for x in parts))  # type: ignore[arg-type]


@functools.partial(jax.jit, static_argnums=0)
def _at_once(
    function: Any, shared: PyTree, datum: PyTree, pair: Array, y: Array, unit: Array, live: Array
) -> ElementDerivatives:
    first_order = functools.partial(_with_gradient, (function, shared, datum), y)
    gradient, jacobian, hessian = jax.jacfwd(first_order)(pair)
    return _if_live(live, gradient * unit, (jacobian * unit).T, hessian * unit * unit[:, None])


def _without_hessian(*arguments: Any) -> ElementDerivatives:
    return _at_once(*arguments)._replace(hessian=None)


def _front(*arguments: Any) -> Float[Array, "pair pair"]:
    """The upper triangle of H + Jᵀ diag(stiffness) J. The stiffness is the last argument."""
    d, stiffness = _at_once(*arguments[:-1]), arguments[-1]
    return jnp.triu(d.hessian + (d.jacobian * stiffness) @ d.jacobian.T)


def _by_columns(
    function: Any, shared: PyTree, datum: PyTree, pair: Array, y: Array, unit: Array, live: Array
) -> ElementDerivatives:
    first_order = functools.partial(_with_gradient, (function, shared, datum), y)
    along, index = jax.linearize(first_order, pair)[1], jnp.arange(len(pair))

    def column(i: Array) -> ElementDerivatives:
        gradient, jacobian, hessian = along(jnp.where(index == i, unit, 0))
        return _if_live(live, gradient, jacobian, hessian * unit)

    return lax.map(column, index)


def _over_elements(
    task: Any, kind: ElementGroup, shared: PyTree, pair: Array, *arguments: Array
) -> Any:
    one = functools.partial(task, kind.function, shared)
    return jax.vmap(kernel(one))(kind.data, pair, *arguments)
