"""A function of arrays as a list of scalar operations, and the formulas derived from it.

JAX takes a tenth of a millisecond for each operation in each transformation. A formula's
derivatives are formulas again, which are worked out here in a hundredth of that, and only once.
"""

import dataclasses
import functools
import hashlib
import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from ._terms import PARTIALS, Scalar, Term, apply, is_zero, maximum

FORMULA = "hybridjax_formula"
"""The name of the primitive that evaluates one."""

Shape = tuple[int, ...]
Step = tuple[str, Any]
Flags = tuple[bool, ...]


@dataclasses.dataclass(frozen=True)
class Formula:
    """Formulas that compute the same are equal.

    Its *slots* are the elements of the arguments, followed by the result of each step.

    Attributes:
        digest: A hash of all the rest.
        arguments: Their shapes.
        results: Their shapes.
        steps: Each an operation and the slots that it reads, or "constant" and a number.
        outputs: The slots of the results' elements.
        rate: If known, a shorter way than the chain rule to the change of the results, from the
            arguments and the change of the first.
    """

    digest: str
    arguments: tuple[Shape, ...] = dataclasses.field(compare=False, repr=False)
    results: tuple[Shape, ...] = dataclasses.field(compare=False, repr=False)
    steps: tuple[Step, ...] = dataclasses.field(compare=False, repr=False)
    outputs: tuple[int, ...] = dataclasses.field(compare=False, repr=False)
    rate: "Formula | None" = dataclasses.field(default=None, compare=False, repr=False)

    def with_rate(self, rate: "Formula") -> "Formula":
        """The same with that `rate`."""
        return dataclasses.replace(self, digest=self.digest + rate.digest, rate=rate)

    def slots(
        self, inputs: Iterable[Any], operation: Callable[..., Any], constant: Callable[[float], Any]
    ) -> list[Any]:
        """The value of each slot, in the arithmetic of `operation(op, *args)`."""
        values = list(inputs)
        for op, args in self.steps:
            values.append(
                constant(args) if op == "constant" else operation(op, *[values[i] for i in args])
            )
        return values

    def grouped(self, slots: Sequence[Any]) -> list[list[Any]]:
        """The elements of each result."""
        return _grouped([slots[i] for i in self.outputs], self.results)

    def spread(self, values: Sequence[Any]) -> list[Any]:
        """A value for each element of the arguments, from one for each argument."""
        pairs = zip(values, self.arguments, strict=True)
        return [value for value, shape in pairs for _ in range(math.prod(shape))]


def record(function: Callable[..., Sequence[Any]], *shapes: Shape) -> Formula:
    """The formula of a function from NumPy arrays of terms to a sequence of such arrays."""
    arguments = variables(*shapes)
    return formula_of(arguments, function(*arguments))


def variables(*shapes: Shape) -> list[np.ndarray]:
    """New arrays of input terms."""
    return [_array([Term() for _ in range(math.prod(shape))], shape) for shape in shapes]


def formula_of(arguments: Sequence[np.ndarray], results: Sequence[Any]) -> Formula:
    """The formula that computes `results` from these `variables`, with each step once."""
    results = [np.asarray(result, object) for result in results]
    slots: dict[Any, int] = {x: i for i, x in enumerate(_flat(arguments))}
    first, steps = len(slots), dict[Step, int]()

    def slot(x: Scalar) -> int:
        if type(x) is Term:
            return slots[x]
        return steps.setdefault(("constant", float(x) + 0), first + len(steps))

    for term in _needed(_flat(results)):
        args = tuple(map(slot, term.args))
        args = tuple(sorted(args)) if term.op in ("add", "mul") else args
        slots[term] = steps.setdefault((term.op, args), first + len(steps))
    outputs = tuple(map(slot, _flat(results)))
    parts = tuple(x.shape for x in arguments), tuple(x.shape for x in results), (*steps,), outputs
    return Formula(hashlib.sha256(repr(parts).encode()).hexdigest()[:32], *parts)


@functools.lru_cache(maxsize=4096)
def tangent(formula: Formula, moved: Flags) -> Formula:
    """The change of the results, from the arguments and then the changes of those that move."""
    arguments = variables(*formula.arguments)
    given = variables(*itertools.compress(formula.arguments, moved))
    rate, values = formula.rate if moved[0] else None, formula.slots(_flat(arguments), apply, float)
    chained, rest = ((False, *moved[1:]), given[1:]) if rate else (moved, given)
    seeds = iter(_flat(rest))
    changes: list[Scalar] = [next(seeds) if flag else 0.0 for flag in formula.spread(chained)]
    for op, args in formula.steps:
        change = 0.0
        if op != "constant" and not all(is_zero(changes[i]) for i in args):
            partials = PARTIALS[op](values[len(changes)], *[values[i] for i in args])
            change = sum(changes[i] * partial for i, partial in zip(args, partials, strict=True))
        changes.append(change)
    results = _results(formula, changes)
    if rate:
        known = _results(rate, rate.slots(_flat([*arguments, given[0]]), apply, float))
        results = [a + b for a, b in zip(results, known, strict=True)]
    return formula_of([*arguments, *given], results)


@functools.lru_cache(maxsize=4096)
def transposed(formula: Formula, linear: Flags) -> Formula:
    """The cotangents of the `linear` arguments, from the others and the results' cotangents."""
    others = variables(*(x for x, flag in zip(formula.arguments, linear, strict=True) if not flag))
    given, flags, rest = variables(*formula.results), formula.spread(linear), iter(_flat(others))
    values = formula.slots([0.0 if flag else next(rest) for flag in flags], apply, float)
    varies = formula.slots(flags, lambda _, *args: any(args), lambda _: False)
    sums: list[Scalar] = [0.0] * len(values)
    for slot, cotangent in zip(formula.outputs, _flat(given), strict=True):
        sums[slot] += cotangent
    for slot, (op, args) in reversed(list(enumerate(formula.steps, len(flags)))):
        if varies[slot] and not is_zero(sums[slot]):
            partials = PARTIALS[op](values[slot], *[values[i] for i in args])
            for i, partial in zip(args, partials, strict=True):
                if varies[i]:
                    sums[i] += sums[slot] * partial
    results = map(_array, _grouped(sums, formula.arguments), formula.arguments)
    return formula_of([*others, *given], list(itertools.compress(results, linear)))


@functools.lru_cache(maxsize=256)
def magnitudes(formula: Formula) -> Formula:
    """The size of the terms behind each result, from the arguments and then their own such sizes.

    A result's rounding error is a few times that size, times epsilon.
    """

    def operation(op: str, *pairs: tuple[Scalar, Scalar]) -> tuple[Scalar, Scalar]:
        args, sizes = zip(*pairs, strict=True)
        value = apply(op, *args)
        partials = PARTIALS[op](value, *args)
        effects = [abs(x) * size for x, size in zip(partials, sizes, strict=True)]
        if op in ("add", "sub", "neg"):
            return value, sum(effects)
        return value, functools.reduce(maximum, effects + [abs(value)] * (op != "mul"))

    arguments, sizes = variables(*formula.arguments), variables(*formula.arguments)
    inputs = zip(_flat(arguments), _flat(sizes), strict=True)
    slots = formula.slots(inputs, operation, lambda x: (x, abs(x)))
    return formula_of([*arguments, *sizes], _results(formula, [size for _, size in slots]))


@functools.lru_cache(maxsize=4096)
def degree(formula: Formula, degrees: tuple[float, ...]) -> float:
    """A bound on the results' polynomial degree in something, from those of the arguments."""

    def operation(op: str, *args: float) -> float:
        if op == "mul":
            return sum(args)
        is_linear = op in ("add", "sub", "neg") or (op == "div" and not args[1])
        return max(args) if is_linear or not any(args) else math.inf

    slots = formula.slots(formula.spread(degrees), operation, lambda _: 0)
    return max((slots[i] for i in formula.outputs), default=0)


def _needed(results: Iterable[Scalar]) -> list[Term]:
    """The operations behind the results, each after those that it reads."""
    found, waiting = set(), list(results)
    while waiting:
        x = waiting.pop()
        if type(x) is Term and x.args and x not in found:
            found.add(x)
            waiting += x.args
    return sorted(found, key=lambda x: x.serial)


def _results(formula: Formula, slots: Sequence[Scalar]) -> list[np.ndarray]:
    return list(map(_array, formula.grouped(slots), formula.results))


def _grouped(elements: Iterable[Any], shapes: Sequence[Shape]) -> list[list[Any]]:
    rest = iter(elements)
    return [list(itertools.islice(rest, math.prod(shape))) for shape in shapes]


def _array(elements: Sequence[Scalar], shape: Shape) -> np.ndarray:
    return np.fromiter(elements, object, len(elements)).reshape(shape)


def _flat(arrays: Iterable[np.ndarray]) -> list[Scalar]:
    return [x for array in arrays for x in array.flat]
