"""Takes a traced product apart into its factors, and tells which of them are equal."""

from typing import Any, NamedTuple

from jax.extend.core import Jaxpr, JaxprEqn, Literal

_RESHAPES = ("broadcast_in_dim", "reduce_sum", "reshape", "squeeze")
"""These keep the entries and their order, if they keep the number of them."""
_DEPTH = 8
"""Products are taken apart, and expressions are compared, through so many operations."""

Sources = dict[Any, JaxprEqn]
"""The equation that gives each variable."""


class Factor(NamedTuple):
    """A whole power of a variable or a literal, or of its absolute value. `None` stands for -1."""

    atom: Any
    power: int = 1
    is_absolute: bool = False


def sources_of(jaxpr: Jaxpr) -> Sources:
    """Those of a jaxpr's own variables."""
    return {variable: equation for equation in jaxpr.eqns for variable in equation.outvars}


def source_of(atom: Any, sources: Sources) -> JaxprEqn | None:
    """The equation that gives `atom`; `None` for an argument or a constant."""
    return None if isinstance(atom, Literal) else sources.get(atom)


def factors_of(atom: Any, sources: Sources) -> list[Factor]:
    """Factors whose product is `atom`, entry by entry. Equal ones have the same `atom`."""
    merged: list[Factor] = []
    for factor in _factors(atom, sources, _DEPTH):
        for other, _, _ in merged:
            if _equal(factor.atom, other, sources, _DEPTH):
                merged.append(factor._replace(atom=other))
                break
            if _opposite(factor.atom, other, sources):
                merged += [factor._replace(atom=other), factor._replace(atom=None)]
                break
        else:
            merged.append(factor)
    return merged


def constant(atom: Any) -> Any:
    """The value of a scalar literal, and otherwise `None`."""
    return atom.val if isinstance(atom, Literal) and not atom.aval.shape else None  # type: ignore[attr-defined]


def _factors(atom: Any, sources: Sources, depth: int) -> list[Factor]:
    if (source := source_of(atom, sources)) is None or depth == 0:
        return [Factor(atom)]
    parts = _operands(source, atom)
    sizes = (1, atom.aval.size)
    if not parts or any(x is not None and x.aval.size not in sizes for x, _, _ in parts):
        return [Factor(atom)]
    return [
        Factor(inner.atom, inner.power * part.power, inner.is_absolute or part.is_absolute)
        for part in parts
        for inner in _factors(part.atom, sources, depth - 1)
    ]


def _operands(equation: JaxprEqn, result: Any) -> list[Factor]:
    """The operands as factors of the result; none if it is no product of them."""
    name, operands, settings = equation.primitive.name, equation.invars, equation.params
    if any(x.aval.dtype != result.aval.dtype for x in operands):  # type: ignore[attr-defined]
        return []
    if name == "mul" or (name == "dot_general" and result.aval.size == 1):
        return [Factor(x) for x in operands]
    if name == "div":
        return [Factor(operands[0]), Factor(operands[1], -1)]
    if name == "neg":
        return [Factor(operands[0]), Factor(None)]
    if name in ("square", "integer_pow") or (name == "pow" and constant(operands[1]) == 2):
        return [Factor(operands[0], settings.get("y", 2))]
    if name == "abs" or (name in _RESHAPES and not (name == "reshape" and settings["dimensions"])):
        return [Factor(operands[0], 1, name == "abs")]
    if name == "jit" and settings["name"] == "norm" and len(operands) == 1:
        body = settings["jaxpr"].jaxpr
        inner = _factors(body.outvars[0], sources_of(body), _DEPTH)
        if all(factor.atom is body.invars[0] for factor in inner):
            return [factor._replace(atom=operands[0]) for factor in inner]
    return []


def _equal(a: Any, b: Any, sources: Sources, depth: int) -> bool:
    """Whether two variables are computed alike, as the two slices in `q[0] * q[0]` are."""
    a, b = _unshaped(a, sources), _unshaped(b, sources)
    if isinstance(a, Literal) or isinstance(b, Literal):
        return constant(a) is not None and constant(a) == constant(b) and a.aval == b.aval
    if a is b or depth == 0 or a not in sources or b not in sources:
        return a is b
    one, other = sources[a], sources[b]
    if one.primitive is not other.primitive or len(one.invars) != len(other.invars):
        return False
    operands = zip(one.invars, other.invars, strict=True)
    return (
        one.params == other.params
        and one.outvars.index(a) == other.outvars.index(b)
        and all(_equal(x, y, sources, depth - 1) for x, y in operands)
    )


def _opposite(a: Any, b: Any, sources: Sources) -> bool:
    """Whether they are x - y and y - x."""
    one, other = (source_of(x, sources) for x in (a, b))
    if one is None or other is None or {one.primitive.name, other.primitive.name} != {"sub"}:
        return False
    operands = zip(one.invars, other.invars[::-1], strict=True)
    return all(_equal(x, y, sources, _DEPTH) for x, y in operands)


def _unshaped(atom: Any, sources: Sources) -> Any:
    """A single entry as it was before any change of its shape."""
    while (source := source_of(atom, sources)) and source.primitive.name in (*_RESHAPES, "slice"):
        if (source.invars[0].aval.size, atom.aval.size) != (1, 1):  # type: ignore[attr-defined]
            break
        atom = source.invars[0]
    return atom
