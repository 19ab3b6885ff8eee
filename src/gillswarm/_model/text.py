"""Expressions as people write them: a parser and a printer."""

import numbers
import re
from collections.abc import Callable, Sequence

from gillswarm._errors import ModelError
from gillswarm._model.expression import (
    COMPARISONS,
    MAX_DEPTH,
    Expression,
    apply,
    fold,
    number,
    symbol,
    too_deep,
    within_limits,
)
from gillswarm._model.functions import call

Source = Expression | str | float
Caller = Callable[[str, Sequence[Expression]], Expression]

NAME = r"[^\W\d]\w*(?:\.[^\W\d]\w*)*"
_TOKEN = re.compile(
    r"\s*(?:(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)"
    rf"|(?P<name>{NAME})|`(?P<quoted>[^`]+)`|(?P<sign>\*\*|&&|\|\||[<>=!]=|\S))"
)
_SPELLINGS = {"**": "^", "&&": "and", "||": "or", "!": "not"}
_OR, _AND, _NOT, _COMPARE, _SUM, _PRODUCT, _UNARY, _POWER, _ATOM = range(1, 10)
_BINDING = {"or": _OR, "and": _AND, "+": _SUM, "-": _SUM, "^": _POWER}
_BINDING |= dict.fromkeys(("*", "/", "%"), _PRODUCT) | dict.fromkeys(COMPARISONS, _COMPARE)


def parse(source: Source, caller: Caller = call) -> Expression:
    """The tree for a number or a text. `caller` builds function calls."""
    if isinstance(source, Expression):
        return source
    if isinstance(source, numbers.Real):
        if abs(source) > 1.7e308 and isinstance(source, int):
            raise ModelError("A number is too large for double precision.")
        return number(float(source))
    if not isinstance(source, str):
        raise ModelError(f"Expected a number or an expression in a string, not {source!r}.")
    parser = _Parser(source, caller)
    tree = parser.expression(0, 0)
    parser.expect("")
    return within_limits(tree)


class _Parser:
    """Precedence climbing."""

    def __init__(self, text: str, caller: Caller) -> None:
        self.text, self.caller, self.at = text, caller, 0
        self.tokens = [
            (kind, found[kind], found.start(kind))
            for found in _TOKEN.finditer(text)
            if (kind := found.lastgroup)
        ]
        self.tokens.append(("sign", "", len(text)))

    def peek(self) -> str:
        kind, word, _ = self.tokens[self.at]
        return _SPELLINGS.get(word, word) if kind in ("sign", "name") else kind

    def error(self, wanted: str) -> ModelError:
        _, word, column = self.tokens[self.at]
        found = f"{word!r} at character {column + 1}" if word else "the end"
        hint = " Compare with '=='." if word == "=" else ""
        return ModelError(
            f"Cannot read the expression {self.text[:200]!r}: expected {wanted}, "
            f"but found {found}.{hint}"
        )

    def expect(self, sign: str) -> None:
        if self.peek() != sign:
            raise self.error(repr(sign) if sign else "an operator")
        self.at += 1

    def expression(self, binding: int, depth: int) -> Expression:
        if depth > MAX_DEPTH:
            raise too_deep()
        left = self.operand(depth + 1)
        compared = None
        while (level := _BINDING.get(op := self.peek(), 0)) > binding:
            if level == _SUM:
                terms = [left]
                while (op := self.peek()) in ("+", "-"):
                    self.at += 1
                    term = self.expression(_SUM, depth + 1)
                    terms.append(term if op == "+" else -term)
                left = apply("+", *terms)
                continue
            self.at += 1
            right = self.expression(level - (op == "^"), depth + 1)
            if level == _COMPARE:  # a < b < c means a < b and b < c
                test = apply(op, compared or left, right)
                left, compared = apply("and", left, test) if compared else test, right
            elif op in ("and", "or", "%"):
                left = call("rem" if op == "%" else op, [left, right])
            else:
                left = apply(op, left, right)
            within_limits(left)
        return left

    def operand(self, depth: int) -> Expression:
        (kind, word, _), sign = self.tokens[self.at], self.peek()
        if kind == "sign" and sign not in ("(", "-", "+", "not"):
            raise self.error("a number, a name or '('")
        self.at += 1
        if kind == "number":
            return number(float(word))
        if sign in ("-", "+"):
            inner = self.expression(_UNARY, depth)
            return -inner if sign == "-" else inner
        if sign == "not":
            return apply("not", self.expression(_NOT if word == "not" else _UNARY, depth))
        if sign == "(":
            inner = self.expression(0, depth)
            self.expect(")")
            return inner
        if kind == "quoted" or self.peek() != "(":
            return symbol(word)
        self.at += 1
        args: list[Expression] = []
        while self.peek() != ")":
            if args:
                self.expect(",")
            args.append(self.expression(0, depth))
        self.at += 1
        return self.caller(word, args)


def write_name(name: str) -> str:
    return name if re.fullmatch(NAME, name) and name not in ("not", "and", "or") else f"`{name}`"


def write_number(value: float) -> str:
    return str(int(value)) if float(value).is_integer() and abs(value) < 1e16 else repr(value)


def write(tree: Expression) -> str:
    return fold([tree], _write)[0][0]


def _write(node: Expression, args: list[tuple[str, int]]) -> tuple[str, int]:
    """The node's text, and how tightly that binds."""

    def part(index: int, binding: int) -> str:
        text, level = args[index]
        return text if level >= binding else f"({text})"

    op = node.op
    if op == "number":
        return write_number(node.value), _UNARY if node.value < 0 else _ATOM
    if op in ("symbol", "time"):
        return write_name(node.name or "time"), _ATOM
    if op == "neg":
        return "-" + part(0, _PRODUCT), _PRODUCT
    if op == "not":
        return "not " + part(0, _ATOM), _NOT
    if op == "+":
        terms = [part(index, _PRODUCT) for index in range(len(args))]
        rest = (f" - {term[1:]}" if term[0] == "-" else f" + {term}" for term in terms[1:])
        return terms[0] + "".join(rest), _SUM
    if op == "^":
        return f"{part(0, _ATOM)}^{part(1, _ATOM)}", _POWER
    if op in _BINDING:
        level = _BINDING[op]
        first = part(0, level + (level == _COMPARE))
        return f" {op} ".join([first, *(part(i, level + 1) for i in range(1, len(args)))]), level
    return f"{op}({', '.join(text for text, _ in args)})", _ATOM
