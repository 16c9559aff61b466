"""This module parses expressions by precedence climbing. It only builds a tree, so a model file cannot run code."""

import re
from collections.abc import Collection
from dataclasses import dataclass
from functools import lru_cache
from itertools import islice
from typing import Any

from ..base import limits
from ..base.errors import InputError

_SPELLINGS = str.maketrans(
    {"−": "-", "–": "-", "×": "*", "·": "*", "⋅": "*", "≤": "<=", "≥": ">=", "µ": "u", "μ": "u", "π": "pi"}
    | {"\u200b": "", "\ufeff": ""}
)
_SUPERSCRIPTS = str.maketrans("⁻⁰¹²³⁴⁵⁶⁷⁸⁹", "-0123456789")
NAME = r"[^\W\d]\w*"
_TOKEN = re.compile(rf"\s*((?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?|{NAME}|\[{NAME}\]|\*\*|[<>=!]=|\S)")
_OPENING = re.compile(r"\s*\(")
_ALIASES = {"^": "**", "&": "and", "|": "or", "~": "not"}
COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")
PRECEDENCE = {"or": 1, "and": 2, **dict.fromkeys(COMPARISONS, 4), "+": 5, "-": 5, "*": 6, "/": 6, "%": 6, "**": 9}
_JUXTAPOSED = 7  # "5 um / 2 s" groups each number with its unit
_SIGN = 8  # the precedence of a prefix + or -
_NOT = 3
INSIDE, OUTSIDE = SIDES = ("[in]", "[out]")  # these follow a species, to say on which side of a surface it is
KEYWORDS = ("and", "or", "not")
# The operands of these operations may be regrouped. Each maps to its associative operation and any inverse.
_CHAINS = {op: chain for chain in (("+", "-"), ("*", "/"), ("and",), ("or",), ("min",), ("max",)) for op in chain}


@dataclass(frozen=True, eq=False)
class Node:
    """A node of an expression tree is the operator or function `op` applied to `args`, or a leaf with a `value`.

    As parsed, a leaf is a "value", a "name", a "unit" or a "bracket" such as [A]. Once resolved it is a "value",
    "t", the "density" or the "count" of a species, or a "switch": a parameter that events change. `size` and `depth`
    count the nodes and the levels of the tree.
    """

    op: str
    args: tuple["Node", ...] = ()
    value: Any = None
    size: int = 1
    depth: int = 1


def _join(op: str, *args: Node) -> Node:
    """Return the node of an operation, without checking the limits on its size."""
    return Node(op, args, None, 1 + sum(a.size for a in args), 1 + max(a.depth for a in args))


def operation_node(op: str, *args: Node) -> Node:
    """Return the node of an operation. A tree that is too deep is rebalanced, and one that is too large is refused."""
    node = _join(op, *args)
    if node.depth > limits.EXPRESSION_NESTING and node.size <= limits.EXPANDED_EXPRESSION_NODES:
        node = _balanced(node)
    if node.depth > limits.EXPRESSION_NESTING or node.size > limits.EXPANDED_EXPRESSION_NODES:
        raise InputError(
            f"the expression is too large (limits: {limits.EXPRESSION_NESTING} levels, "
            f"{limits.EXPANDED_EXPRESSION_NODES} terms). Simplify it, or give the field as an array."
        )
    return node


def number(value: Any) -> Node:
    """Return the leaf of a value, which is a number or an array with one for each compartment."""
    return Node("value", value=value)


def _balanced(node: Node) -> Node:
    """Return a tree of the same value, in which each long sum or product is a shallow tree."""
    chain = _CHAINS.get(node.op)
    if chain is None:
        return _join(node.op, *map(_balanced, node.args)) if node.args else node
    parts: dict[bool, list[Node]] = {False: [], True: []}  # by whether they are subtracted, or divided by
    pending = [(node, False)]
    while pending:
        part, inverted = pending.pop()
        if part.op in chain:
            pending += [(part.args[1], inverted != (part.op != chain[0])), (part.args[0], inverted)]
        else:
            parts[inverted].append(_balanced(part))
    result = _binary_tree(chain[0], parts[False])
    return _join(chain[-1], result, _binary_tree(chain[0], parts[True])) if parts[True] else result


def _binary_tree(op: str, parts: list[Node]) -> Node:
    """Return a balanced binary tree that joins the parts with an associative operation."""
    middle = len(parts) // 2
    return _join(op, _binary_tree(op, parts[:middle]), _binary_tree(op, parts[middle:])) if middle else parts[0]


def require_short(text: str) -> None:
    """Refuse an expression by its length alone, before any time is spent on reading it."""
    if len(text) > limits.EXPRESSION_CHARACTERS:
        raise InputError(
            f"the expression {text[:40] + '...'!r} has {len(text):,} characters, and the limit is "
            f"{limits.EXPRESSION_CHARACTERS:,}. Simplify it, or give the field as an array."
        )


def normalise(text: str) -> str:
    """Return the text with typographic signs, such as × and superscripts, replaced by their plain forms."""
    require_short(text)
    return re.sub("⁻?[⁰¹²³⁴⁵⁶⁷⁸⁹]+", lambda m: "**" + m[0].translate(_SUPERSCRIPTS), text.translate(_SPELLINGS))


def unused_name(name: str, taken: Collection[str]) -> str:
    """Append underscores to a name until it is not in `taken`."""
    return unused_name(f"{name}_", taken) if name in taken else name


def bracket_names(text: str, names: Collection[str]) -> str:
    """Return the text with square brackets around these names, except where one calls a function."""
    text = normalise(text).rstrip()  # the search for tokens is quadratic in trailing spaces

    def replace(token: re.Match[str]) -> str:
        is_call = token[1] not in KEYWORDS and _OPENING.match(text, token.end())
        return f" [{token[1]}]" if token[1] in names and not is_call else token[0]

    return _TOKEN.sub(replace, text)


@lru_cache(4096)
def parse(text: str) -> Node:
    """Return the tree of an expression, with its names unresolved. A call of a function f has the operation "f()"."""
    matches = islice(_TOKEN.finditer(normalise(text).rstrip()), limits.EXPRESSION_TOKENS + 1)
    tokens = [match[1] for match in matches]
    if len(tokens) > limits.EXPRESSION_TOKENS:
        raise InputError(f"the expression has over {limits.EXPRESSION_TOKENS} parts. Give the field as an array.")
    parser = _Parser([_ALIASES.get(token, token) for token in tokens], text)
    node = parser.expression(0, 0)
    parser.expect("")
    return node


def _is_name(token: str) -> bool:
    return re.fullmatch(NAME, token) is not None and token not in KEYWORDS


class _Parser:
    """The parser consumes a stack of tokens, whose top is the next token and whose bottom, "", marks the end."""

    def __init__(self, tokens: list[str], text: str) -> None:
        self.stack = ["", *reversed(tokens)]
        self.text = text if len(text) < 80 else text[:77] + "..."

    def fail(self, wanted: str) -> InputError:
        """Return the error for finding the next token in place of what was wanted."""
        token = self.stack[-1]
        hint = " Write decimals with a point." if token == "," else ""
        found = f"'{token}'" if token else "the end"
        return InputError(f"cannot read '{self.text}': expected {wanted}, found {found}.{hint}")

    def expect(self, token: str) -> None:
        if self.stack[-1] != token:
            raise self.fail(f"'{token}'" if token else "an operator such as * or +")
        self.stack.pop()

    def expression(self, outer_precedence: int, depth: int) -> Node:
        """Parse an expression up to the first operator that binds no more tightly than `outer_precedence`."""
        if depth > limits.EXPRESSION_NESTING:
            raise InputError(f"the expression nests deeper than {limits.EXPRESSION_NESTING} levels. Simplify it.")
        left = self.operand(depth + 1)
        compared = None
        while True:
            token = self.stack[-1]
            precedence = _JUXTAPOSED if _is_name(token) else PRECEDENCE.get(token, 0)
            if precedence <= outer_precedence:
                return left
            if precedence == _JUXTAPOSED:
                left = operation_node("*", left, self.unit(depth + 1))
                continue
            self.stack.pop()
            right = self.expression(_SIGN if token == "**" else precedence, depth + 1)
            if token in COMPARISONS and compared is not None:  # a chain such as 1 < x < 3
                left = operation_node("and", left, operation_node(token, compared, right))
            else:
                left = operation_node(token, left, right)
            compared = right if token in COMPARISONS else None

    def unit(self, depth: int) -> Node:
        """Parse a name that follows a value without an operator, and is thus a unit, with any power of it."""
        node = Node("unit", value=self.stack.pop())
        if self.stack[-1] == "**":
            self.stack.pop()
            return operation_node("**", node, self.expression(_SIGN, depth))
        return node

    def operand(self, depth: int) -> Node:
        """Parse a number, a name, a call, an expression in brackets, or a prefix operator with its argument."""
        token = self.stack[-1]
        if token.startswith("[") and len(token) > 1:
            return Node("bracket", value=self.stack.pop()[1:-1])
        if not (token in ("(", "-", "+", "not") or _is_name(token) or re.match(r"\.?[0-9]", token)):
            raise self.fail("a number or a name")
        self.stack.pop()
        if token == "(":
            node = self.expression(0, depth)
            self.expect(")")
            return node
        if token == "not":
            return operation_node("not", self.expression(_NOT, depth))
        if token in ("-", "+"):
            node = self.expression(_SIGN, depth)
            return operation_node("neg", node) if token == "-" else node
        if not _is_name(token):
            return number(float(token))
        if self.stack[-1] in SIDES:
            return Node("bracket", value=token + self.stack.pop())
        if self.stack[-1] != "(":
            return Node("name", value=token)
        args: list[Node] = []
        while not args or self.stack[-1] == ",":
            self.stack.pop()
            args.append(self.expression(0, depth))
        self.expect(")")
        return operation_node(f"{token}()", *args)
