"""A hash of what a jaxpr computes, which does not depend on the Python objects it came from."""

import dataclasses
import enum
import functools
import hashlib
import types
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, subjaxprs

_PLAIN = (type(None), bool, int, float, complex, str, bytes, range, slice, enum.Enum, np.dtype)
_CUSTOM_DERIVATIVES = ("custom_jvp_call", "custom_vjp_call")
_FRAMEWORKS = ("jax", "jaxlib", "equinox")


class Digest:
    """Hashes jaxprs by their content. Within one process, equal hashes mean equal computations.

    Python code in a jaxpr, such as a callback's, runs anew at each call and reads the values of
    that moment. So it counts by its code and by which objects it captures, not by their state.

    Attributes:
        derivatives: Whether the rules of `custom_jvp` and `custom_vjp` count.
        met_python: Whether anything hashed so far held Python code.
    """

    def __init__(self, derivatives: bool = True) -> None:
        self.derivatives, self.met_python = derivatives, False
        self._jaxprs: dict[Jaxpr, str] = {}
        self._containers: list[int] = []

    def __call__(self, value: Any) -> str:
        """A text that determines `value`, which is a jaxpr or anything that one may hold."""
        if isinstance(value, _PLAIN):
            return repr(value)
        if isinstance(value, Jaxpr | ClosedJaxpr):
            constants = "".join(map(self.array, getattr(value, "consts", ())))
            return self.equations(value if isinstance(value, Jaxpr) else value.jaxpr) + constants
        if isinstance(value, jax.Array | np.generic):
            return self.array(value)
        if id(value) in self._containers:
            return f"container {self._containers[::-1].index(id(value))}"
        self._containers.append(id(value))
        parts = [self(part) for part in self.parts(value)]
        self._containers.pop()
        return _hashed(f"{type(value).__qualname__}{parts}")

    def equations(self, jaxpr: Jaxpr) -> str:
        """The hash of a jaxpr, without the values of its constants."""
        if jaxpr not in self._jaxprs:
            self._jaxprs[jaxpr] = _hashed("\n".join(self._lines(jaxpr)))
        return self._jaxprs[jaxpr]

    def array(self, value: Any) -> str:
        """The hash of an array's type and entries."""
        if isinstance(value, jax.core.Tracer):
            return f"traced {jax.typeof(value)}"
        if is_key(value):
            with jax.core.eval_context():
                return f"{value.dtype} {self.array(jax.random.key_data(value))}"
        array = np.asarray(value)
        return f"{array.dtype.str}{array.shape}{hashlib.sha256(array.tobytes()).hexdigest()}"

    def parts(self, value: Any) -> list[Any]:
        """The values that determine `value`."""
        if isinstance(value, tuple):
            return list(value)
        if isinstance(value, frozenset):
            return sorted(map(self, value))
        if isinstance(value, functools.partial):
            return [value.func, value.args, *value.keywords.items()]
        if isinstance(value, types.MethodType):
            return [value.__func__, value.__self__]
        if isinstance(value, types.BuiltinMethodType):
            return [value.__qualname__, value.__self__]
        if isinstance(value, types.CodeType):
            return [value.co_code, value.co_consts, value.co_names]
        if isinstance(value, jax.tree_util.PyTreeDef):
            return [*map(_as_tuple, value.node_data() or ()), *value.children()]
        if _is_frozen(value):
            compared = (field.name for field in dataclasses.fields(value) if field.compare)
            return [type(value), *(getattr(value, name, None) for name in compared)]
        if _is_described_by_text(value):
            return [repr(value)]
        return self.parts_of_object(value)

    def parts_of_object(self, value: Any) -> list[Any]:
        """The same for functions, classes and objects that can change."""
        if not isinstance(value, types.FunctionType):
            return [id(value)]
        self.met_python, captured = True, captured_by(value)
        if package_of(value) in _FRAMEWORKS:
            # Their wrappers make new lists at each trace, and never change them.
            captured = [_as_tuple(x) for x in captured]
        return [value.__code__, id(value.__globals__), *captured]

    def _lines(self, jaxpr: Jaxpr) -> Iterator[str]:
        numbers: dict[Any, int] = {}

        def name(atom: Any) -> Any:
            if isinstance(atom, Literal):
                return f"{atom.aval} {self.array(atom.val)}"
            return numbers.setdefault(atom, len(numbers))

        for inputs in (jaxpr.constvars, jaxpr.invars):
            yield str([(name(x), x.aval) for x in inputs])
        for equation in jaxpr.eqns:
            operands, results = (list(map(name, x)) for x in (equation.invars, equation.outvars))
            yield f"{results} = {equation.primitive.name} {self.settings(equation)} {operands}"
        yield str(list(map(name, jaxpr.outvars)))

    def settings(self, equation: JaxprEqn) -> list[str]:
        """What an equation's result depends on besides its primitive and operands."""
        if equation.primitive.name in _CUSTOM_DERIVATIVES:
            function = equation.params["call_jaxpr"]
            # The library's own rules follow from their functions, and take long to trace.
            counts = self.derivatives and not _has_kernel(function.jaxpr)
            # A rule calls its own function, so the rules within it cannot count in their turn.
            rule = type(self)(derivatives=False)(_gradient(equation) if counts else None)
            return [self(function), rule]
        return [
            f"{name}={self.array(x) if isinstance(x, np.ndarray) else self(x)}"
            for name, x in sorted(equation.params.items())
            if name != "name"
        ]


def is_key(value: Any) -> bool:
    """Whether it is an array of random keys, which has no NumPy counterpart."""
    return isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key)


def captured_by(function: types.FunctionType) -> list[Any]:
    """The default arguments of a function, and the values in its closure."""
    defaults = [*(function.__defaults__ or ()), *(function.__kwdefaults__ or {}).values()]
    for cell in function.__closure__ or ():
        try:
            defaults.append(cell.cell_contents)
        except ValueError:
            defaults.append("unassigned")
    return defaults


def package_of(definition: Any) -> str:
    """The top-level package that defines a function or a class."""
    is_function = isinstance(definition, types.FunctionType)
    name = definition.__globals__.get("__name__") if is_function else definition.__module__
    return str(name).partition(".")[0]


def _has_kernel(jaxpr: Jaxpr) -> bool:
    own = any(equation.primitive.name == "hybridjax_kernel" for equation in jaxpr.eqns)
    return own or any(map(_has_kernel, subjaxprs(jaxpr)))


def _gradient(equation: JaxprEqn) -> ClosedJaxpr | None:
    """The trace of a custom derivative, which JAX keeps as Python code until it is needed."""

    def call(*operands: Any) -> list[Any]:
        settings: Any = equation.primitive.get_bind_params(equation.params)
        results = equation.primitive.bind(*operands, **settings)
        return [x for x in results if jnp.issubdtype(jnp.result_type(x), jnp.inexact)]

    def gradient(*operands: Any) -> Any:
        captured, own = operands[: (n := equation.params["num_consts"])], operands[n:]
        results, transpose = jax.vjp(functools.partial(call, *captured), *own)
        return [x for x in transpose(results) if x.dtype != jax.float0]

    try:
        return jax.make_jaxpr(gradient)(*(x.aval for x in equation.invars))
    except Exception:
        # A rule that cannot be traced must raise only if a derivative is asked for.
        return None


def _is_frozen(value: Any) -> bool:
    if isinstance(value, type) or not dataclasses.is_dataclass(value):
        return False
    return value.__dataclass_params__.frozen or jax.tree_util.is_tree_node(type(value))  # type: ignore[union-attr]


def _is_described_by_text(value: Any) -> bool:
    """Whether it is one of JAX's own settings, such as a sharding, and holds no function."""
    own = package_of(type(value)) in ("jax", "jaxlib")
    return own and not hasattr(value, "__wrapped__") and " at 0x" not in repr(value)


def _as_tuple(value: Any) -> Any:
    if isinstance(value, dict):
        return tuple(value.items())
    return tuple(value) if isinstance(value, list) else value


def _hashed(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()
