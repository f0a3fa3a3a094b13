"""Evaluates a user's arithmetic and its derivatives. It is only ever interpreted, in floating point."""

import ast
import math
import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from simpleeval import SimpleEval

MAX_FORMULA_LENGTH = 1000
_MAX_NODES = 400
_FUNCTIONS: dict[str, np.ufunc] = {
    name: getattr(np, name) for name in ("abs", "sqrt", "exp", "log", "log10", "log2", "sin", "cos", "tan", "hypot")
} | {"asin": np.arcsin, "acos": np.arccos, "atan": np.arctan, "ln": np.log, "min": np.minimum, "max": np.maximum}
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
}
_SYNTAX = (ast.BinOp, ast.UnaryOp, ast.Call, ast.Name, ast.Load, *_OPERATORS)
_SPELLINGS = str.maketrans({"^": "**", "−": "-", "×": "*", "#": "?"})
# A name, bare or in backquotes, with or without a field. It is neither a function nor the exponent of a number.
_OPERAND = re.compile(r"(?:`([^`]+)`|(?<![\w.])([^\W\d]\w*+))(?:\.(\w++))?(?!\s*\()")

# The name of a watch or a setting, and the field that follows it, if any
Operand = tuple[str, str | None]
Evaluated = tuple[float, list[float]] | None  # a value and its derivatives


class Formula:
    """Serves one thread. Raises ValueError unless the text is arithmetic on numbers, operands and listed functions."""

    def __init__(self, text: str) -> None:
        self.operands: list[Operand] = []
        source = _OPERAND.sub(self._placeholder, " ".join(text.splitlines())).translate(_SPELLINGS)
        try:
            self._tree = ast.parse(source.strip(), mode="eval").body
        except (SyntaxError, RecursionError, MemoryError):
            raise ValueError(
                "this is not arithmetic; check its brackets, write * for each product, "
                "and put a name that is not a plain word in `backquotes`"
            ) from None
        if len(nodes := list(ast.walk(self._tree))) > _MAX_NODES:
            raise ValueError("it is too long; give a part of it a watch of its own")
        for node in nodes:
            _check(node)
        self._interpreter = SimpleEval(_OPERATORS, _FUNCTIONS, {})

    def _placeholder(self, match: re.Match[str]) -> str:
        if match[0] == "pi":
            return f" {math.pi!r} "
        if (operand := (match[1] or match[2], match[3])) not in self.operands:
            self.operands.append(operand)
        return f" _{self.operands.index(operand)} "

    def evaluate(self, values: Sequence[float], errors: Sequence[float], may_be_zero: Sequence[bool]) -> Evaluated:
        """Return the value, and its derivative by each operand that has an error.

        Return None if the formula is undefined, or would be if the operands that may be zero were so.
        """
        # One pass takes all the points: one with a small step in each operand, the zeros, and the values as read.
        steps = []
        for k, (value, error, is_faint) in enumerate(zip(values, errors, may_be_zero, strict=True)):
            points = np.array([value] * len(values) + [0.0 if is_faint else value, value], float)
            points[k] = stepped = value + max(1e-4 * error, 1e-12 * abs(value)) if error else value
            self._interpreter.names[f"_{k}"] = points
            steps.append(stepped - value)
        try:
            with np.errstate(all="raise", under="ignore"):
                *moved, _, result = self._interpreter.eval("", self._tree).tolist()
        except FloatingPointError:
            return None
        return result, [(each - result) / step if step else 0.0 for each, step in zip(moved, steps, strict=True)]


def _check(node: ast.AST) -> None:
    if isinstance(node, ast.Constant) and type(node.value) in (int, float):
        # Whole numbers would make a power take any time, and wrap round in NumPy.
        node.value = float(repr(node.value))
        if not math.isfinite(node.value):
            raise ValueError("a number in it is too large")
    elif not isinstance(node, _SYNTAX):
        raise ValueError("it may hold only numbers, watches, + - * / ^, brackets and functions")
    elif isinstance(node, ast.Call):
        if (name := getattr(node.func, "id", "_")) not in _FUNCTIONS:
            what = f"there is no function {name!r}" if name[0] != "_" else "a * is missing"
            raise ValueError(f"{what}; the functions are {', '.join(sorted(_FUNCTIONS))}")
        if len(node.args) != (count := _FUNCTIONS[name].nin):
            raise ValueError(f"{name} takes {'one number' if count == 1 else 'two numbers'}")
