"""Evaluating the formulas of a .mds. They are sympy's, whose own parser would run them as code."""

import ast
import operator
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np


def _piecewise(*pieces: tuple[Any, Any]) -> Any:
    return next((value for value, holds in pieces if holds), np.nan)


_FUNCTIONS: dict[str, Callable[..., Any]] = {
    "Piecewise": _piecewise,
    "exp": np.exp,
    "log": np.log,
    "sqrt": np.sqrt,
    "Abs": np.abs,
}
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.BitAnd: np.logical_and,
    ast.BitOr: np.logical_or,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}


def evaluate(formula: str, names: Mapping[str, Any]) -> Any:
    """Return the value of arithmetic on `names`; raise ValueError for anything else."""

    def value(node: ast.expr) -> Any:
        match node:
            case ast.Constant(value=int() | float() as number):
                return np.float64(number)
            case ast.Name(id=name) if name in names:
                return names[name]
            case ast.Tuple(elts=items):
                return tuple(map(value, items))
            case ast.UnaryOp(op=op, operand=only) if type(op) in _OPERATORS:
                return _OPERATORS[type(op)](value(only))
            case (
                ast.BinOp(left=left, op=sign, right=right)
                | ast.Compare(left=left, ops=[sign], comparators=[right])
            ) if type(sign) in _OPERATORS:
                return _OPERATORS[type(sign)](value(left), value(right))
            case ast.Call(func=ast.Name(id=name), args=items) if name in _FUNCTIONS:
                return _FUNCTIONS[name](*map(value, items))
        raise ValueError(f"its formula holds {ast.unparse(node)[:40]}")

    try:
        with np.errstate(all="ignore"):
            return value(ast.parse(formula.strip(), mode="eval").body)
    except (SyntaxError, RecursionError, OverflowError) as error:
        raise ValueError("its formula is malformed") from error
