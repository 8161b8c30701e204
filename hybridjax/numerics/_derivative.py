"""Derivatives of any order, in any nesting, of a function with known first derivatives.

Every higher derivative of f is the multilinear form Dᵏ⟨c, f⟩(point)[t₁, ..., tₖ] with one argument
left open. The form is symmetric in its tangents, so transposing only changes which argument is
open. Each case is then forward mode over f's own push-forward or pull-back, and reverse mode never
meets their `while_loop`s.
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, cast

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir, partial_eval
from jaxtyping import Array, PyTree

from ..compiler._kernel import lazy_kernel
from ..compiler._lowering import as_array_code
from ..compiler._sharding import Axes, stacked_types, with_all_axes
from ..compiler.replay._survey import LARGE_KERNELS

Positions = tuple[int, ...]


def derivative(
    push_forward: Callable[[PyTree, PyTree, PyTree], PyTree],
    pull_back: Callable[[PyTree, PyTree, PyTree], PyTree],
    point: PyTree,
    tangent: PyTree,
    like: PyTree,
) -> PyTree:
    """`push_forward(point, tangent, like)`, as a kernel that is traced only if it is used.

    Its transpose is `pull_back(point, cotangent, like_tangent)`. The last argument of each gives
    the shapes of its result. In a tangent or a cotangent, `None` stands for zero.
    """
    leaves, structure = jax.tree.leaves(point), cast(Any, jax.tree.structure(point))
    changes = structure.flatten_up_to(tangent)
    moved = tuple(i for i, change in enumerate(changes) if change is not None)
    types, results = jax.tree.flatten(jax.tree.map(_type, like))
    function = _Function(push_forward, pull_back, structure, results, tuple(types))
    form = _Form(function, tuple(map(_type, leaves)), (moved,), None, tuple(range(len(types))))
    return jax.tree.unflatten(
        results, _form_p.bind(*leaves, *(changes[i] for i in moved), form=form)
    )


@dataclasses.dataclass(frozen=True)
class _Function:
    push_forward: Callable[..., PyTree]
    pull_back: Callable[..., PyTree]
    point: Any
    results: Any
    result_types: tuple[Any, ...]


@dataclasses.dataclass(frozen=True)
class _Form:
    """The arguments are the point's leaves, then those of each tangent, then the cotangent's.

    Attributes:
        function: What is differentiated.
        point_types: The types of the point's leaves, in one member of a batch.
        tangents: For each tangent, the leaves of the point that it moves.
        cotangent: The results that have a cotangent, or `None` if that is the open argument.
        open: The leaves of the open argument that are computed.
        batches: For each batch axis, outermost first, its size and the leaves of the point that
            have it. All other arguments have every axis.
    """

    function: _Function
    point_types: tuple[Any, ...]
    tangents: tuple[Positions, ...]
    cotangent: Positions | None
    open: Positions
    batches: tuple[tuple[int, tuple[bool, ...]], ...] = ()

    @property
    def open_types(self) -> list[Any]:
        types = self.function.result_types if self.cotangent is None else self.point_types
        return [types[i] for i in self.open]

    def split(self, args: Sequence[Any]) -> tuple[list[Any], list[dict[int, Any]]]:
        """The point's leaves; and the tangents and the cotangent, each by position."""
        rest = iter(args[len(self.point_types) :])
        slots = self.tangents if self.cotangent is None else (*self.tangents, self.cotangent)
        return list(args[: len(self.point_types)]), [{i: next(rest) for i in s} for s in slots]

    def apply(self, point: Sequence[Any], tangents: list[dict], cotangent: dict | None) -> list:
        """The form with these arguments."""
        given = None if cotangent is None else tuple(cotangent)
        form = dataclasses.replace(self, tangents=tuple(map(tuple, tangents)), cotangent=given)
        values = [x for slot in (*tangents, cotangent or {}) for x in slot.values()]
        return _form_p.bind(*point, *values, form=form)


def _type(leaf: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(leaf.shape, leaf.dtype)


def _sparse(structure: Any, leaves: dict[int, Any]) -> PyTree:
    return jax.tree.unflatten(structure, [leaves.get(i) for i in range(structure.num_leaves)])


def _evaluate(form: _Form, args: Sequence[Array]) -> list[Array]:
    """The form for one member of a batch."""
    function, (point, (*tangents, last)) = form.function, form.split(args)

    def first_derivative(point: PyTree) -> list[Array]:
        if form.cotangent is None:
            like = jax.tree.unflatten(function.results, function.result_types)
            changes = function.push_forward(point, _sparse(function.point, last), like)
            return [jax.tree.leaves(changes)[i] for i in form.open]
        like = _sparse(function.point, dict(zip(form.open, form.open_types, strict=True)))
        return jax.tree.leaves(function.pull_back(point, _sparse(function.results, last), like))

    def at(tangents: list[dict[int, Array]], point: dict[int, Array]) -> list[Array]:
        if not tangents:
            return first_derivative(_sparse(function.point, point))
        moved = {i: point[i] for i in tangents[0]}
        return jax.jvp(lambda moved: at(tangents[1:], point | moved), (moved,), (tangents[0],))[1]

    return at(tangents, dict(enumerate(point)))


def _as_kernel(*args: Array, form: _Form) -> list[Array]:
    def run(*args: Array) -> list[Array]:
        member = functools.partial(_evaluate, form)
        return lazy_kernel(member, args, form.open_types)

    return list(as_array_code(run, _axes(form, len(args)), *args))


def _abstract(*args: Any, form: _Form) -> list[Any]:
    return stacked_types(args, _axes(form, len(args)), form.open_types)


def _axes(form: _Form, count: int) -> Axes:
    """The batch axes, with a flag for each of so many arguments."""
    return tuple((size, mapped + (True,) * (count - len(mapped))) for size, mapped in form.batches)


def _batch(args: Any, axes: Any, form: _Form) -> tuple[list[Array], list[int]]:
    size = next(x.shape[axis] for x, axis in zip(args, axes, strict=True) if axis is not None)
    count, moved = len(form.point_types), []
    for i, (x, axis) in enumerate(zip(args, axes, strict=True)):
        # A shared linear argument is copied, so that transposing sums over the batch.
        shared = x if i < count or axis is not None else lax.broadcast(x, (size,))
        moved.append(shared if axis is None else jnp.moveaxis(x, axis, 0))
    batches = ((size, tuple(axis is not None for axis in axes[:count])), *form.batches)
    results = _form_p.bind(*moved, form=dataclasses.replace(form, batches=batches))
    return results, [0] * len(results)


def _jvp(primals: Any, changes: Any, form: _Form) -> tuple[list[Array], list[Array]]:
    """The product rule: one term for the point, and one for each linear argument."""
    (point, slots), (d_point, d_slots) = form.split(primals), form.split(changes)

    def term(slots: list[dict]) -> list[Array]:
        if form.cotangent is None:
            return form.apply(point, slots, None)
        return form.apply(point, slots[:-1], slots[-1])

    terms = []
    if moved := _nonzero(dict(enumerate(d_point))):
        terms.append(
            term([{i: with_all_axes(x, form.batches, i) for i, x in moved.items()}, *slots])
        )
    for k, d_slot in enumerate(map(_nonzero, d_slots)):
        if d_slot:
            terms.append(term([*slots[:k], d_slot, *slots[k + 1 :]]))
    return term(slots), [functools.reduce(jnp.add, parts) for parts in zip(*terms, strict=True)]


def _transpose(cotangents: Any, *args: Any, form: _Form) -> list[Any]:
    """Close the open argument with the cotangents, and open the one that is asked for."""
    point, slots = form.split(args)
    (k,) = [k for k, slot in enumerate(slots) if any(map(ad.is_undefined_primal, slot.values()))]
    asked = tuple(i for i, x in slots[k].items() if ad.is_undefined_primal(x))
    given, others = (
        _nonzero(dict(zip(form.open, cotangents, strict=True))),
        slots[:k] + slots[k + 1 :],
    )
    if not given:
        return [None] * len(args)
    opened = dataclasses.replace(form, open=asked)
    if form.cotangent is None:
        results = opened.apply(point, others, given)
    elif k == len(form.tangents):
        results = opened.apply(point, [*others, given], None)
    else:
        results = opened.apply(point, [*others[:-1], given], others[-1])
    found = iter(results)
    return [next(found) if ad.is_undefined_primal(x) else None for x in args]


def _without_unused(used: list[bool], *rest: Any) -> tuple[list[bool], Any]:
    """The Jacobian of a run's end then fills no rows."""
    equation = rest[-1]  # Newer JAX also says which inputs are live.
    form, inputs = equation.params["form"], [any(used)] * len(equation.invars)
    smaller = dataclasses.replace(form, open=tuple(itertools.compress(form.open, used)))
    outputs = list(itertools.compress(equation.outvars, used))
    return inputs, equation.replace(outvars=outputs, params={"form": smaller}) if outputs else None


def _nonzero(leaves: dict[int, Any]) -> dict[int, Array]:
    return {i: x for i, x in leaves.items() if type(x) is not ad.Zero}


def _eagerly(*args: Array, form: _Form) -> list[Array]:
    with jax.disable_jit(False):
        return jax.jit(functools.partial(_as_kernel, form=form))(*args)


_form_p = Primitive("hybridjax_derivative")
_form_p.multiple_results = True
_form_p.def_impl(_eagerly)
_form_p.def_abstract_eval(_abstract)
mlir.register_lowering(_form_p, mlir.lower_fun(_as_kernel))
LARGE_KERNELS[_form_p.name] = _as_kernel
partial_eval.dce_rules[_form_p] = _without_unused
ad.primitive_jvps[_form_p] = _jvp
ad.primitive_transposes[_form_p] = _transpose
batching.primitive_batchers[_form_p] = _batch
