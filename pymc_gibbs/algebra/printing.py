"""Expressions as formulas, for people to read. What would not fit is left out, and marked by an ellipsis.

Each kind of node says how it is `written`, with the help of the functions here.
"""

from collections.abc import Callable, Hashable, Sequence
from functools import cache
from typing import Any, Protocol

import numpy as np

from pymc_gibbs.algebra.arrays import equals, is_uniform
from pymc_gibbs.algebra.matrices import Gather, Matrix

LONGEST, DEEPEST = 400, 24  # characters; levels
MOST_NUMBERS, MOST_PARTS = 4, 8
SUM, PRODUCT, POWER, ATOM = range(4)  # how tightly a formula binds
_INFIX = {"less": "<", "at_most": "<=", "equal": "=="}

Show = Callable[["Printable", int], str]  # an argument, in brackets unless it binds at least so tightly
Written = tuple[str, int]  # a formula, and how tightly it binds


class Printable(Hashable, Protocol):
    """What printing needs of a node."""

    size: int

    @property
    def args(self) -> Sequence["Printable"]: ...

    def written(self, show: Show) -> Written: ...


def formula(x: Printable, longest: int = LONGEST) -> str:
    """As many levels of `x` as fit."""

    @cache
    def show(node: Printable, binding: int, depth: int) -> str:
        if node.args and not depth:
            return "…"
        text, own = node.written(lambda argument, least: show(argument, least, depth - 1))
        return text if own >= binding else f"({text})"

    best = show(x, SUM, 1)
    for depth in range(2, DEEPEST + 1):
        if "…" not in best or len(deeper := show(x, SUM, depth)) > longest:
            break
        best = deeper
    return best if len(best) <= longest else best[: longest - 1] + "…"


def as_sum(terms: Sequence[tuple[Matrix, Printable]], offset: np.ndarray, show: Show) -> Written:
    parts = _few(terms, lambda term: _term(term[0], term[1], show))
    parts += [] if equals(offset, 0) else [numbers(offset)]
    text = parts[0] + "".join(f" - {part[1:]}" if part[:1] == "-" else f" + {part}" for part in parts[1:])
    return text, SUM if len(parts) > 1 or text[:1] == "-" else PRODUCT


def as_product(factors: Sequence[Printable], show: Show) -> Written:
    return " * ".join(_few(factors, lambda factor: show(factor, PRODUCT))), PRODUCT


def as_call(name: str, args: Sequence[Printable], show: Show) -> Written:
    if name in _INFIX:
        return f"({show(args[0], SUM)} {_INFIX[name]} {show(args[1], SUM)})", ATOM
    return f"{name}({', '.join(_few(args, lambda argument: show(argument, SUM)))})", ATOM


def _few(parts: Sequence[Any], write: Callable[[Any], str]) -> list[str]:
    return [*map(write, parts[:MOST_PARTS]), *[f"<{len(parts) - MOST_PARTS} more>"] * (len(parts) > MOST_PARTS)]


def numbers(values: np.ndarray) -> str:
    if is_uniform(values):
        return f"{values[0]:g}"
    shown = ", ".join(f"{value + 0.0:g}" for value in values[: MOST_NUMBERS - (values.size > MOST_NUMBERS)])
    return f"[{shown}]" if values.size <= MOST_NUMBERS else f"[{shown}, <{values.size - MOST_NUMBERS + 1} more>]"


def _term(matrix: Matrix, x: Printable, show: Show) -> str:
    if isinstance(matrix, Gather):
        indexed = matrix.index is not None and x.size > 1
        text = f"{show(x, ATOM)}[{numbers(matrix.positions)}]" if indexed else show(x, PRODUCT)
        return _scaled(matrix.scale, text)
    row = getattr(matrix, "base", None)
    if row is not None and len(row) == 1:
        return _scaled(row[0], f"sum({show(x, SUM)})") if is_uniform(row) else f"{numbers(row[0])} @ {show(x, POWER)}"
    return f"<{matrix.shape[0]}×{matrix.shape[1]}> @ {show(x, POWER)}"


def _scaled(scale: np.ndarray, text: str) -> str:
    return text if equals(scale, 1) else f"-{text}" if equals(scale, -1) else f"{numbers(scale)} * {text}"
