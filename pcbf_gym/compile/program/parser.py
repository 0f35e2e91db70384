"""From a small part of Python to the typed tree. Such source also runs as it is, with the same meaning.

- Statements: assignment, `if`, `while`, `for` over a `range`, `break`, `continue` and `return`.
- A local keeps the type of its first value. Functions return a number or nothing, and do not recurse.
- Arrays are indexed from zero up. `a[i]`, `a[i:j]` and `a[i, j:k]` are views, and `a[j : j + LANES]` is a
  pack, which the processor takes at once and `np.zeros(LANES)` starts. `a[indices]` gathers.
- Arithmetic, comparisons and `BUILT_INS` work on whole arrays of one size, as in `a[:] = b + 2 * abs(c)`.
  Those have `sum`, `max`, `min`, `any` and `all`, and vectors have `@`.
- Calls go to functions, to the methods of records, and to sweeps: `run()` and `run_range(first, stop)`.

Anything else is a `NotImplementedError`.
"""

from __future__ import annotations

import ast
import functools
import inspect
from collections.abc import Callable, Iterator
from typing import Any

from pcbf_gym.compile.program import tree, views
from pcbf_gym.compile.program.built_ins import BUILT_INS, negated
from pcbf_gym.compile.program.layout import SWEEP, Layout, Type, Variable, kinds_of, scalar_kind
from pcbf_gym.compile.program.tree import Expression, Kind, Local, binary, constant
from pcbf_gym.compile.program.views import Value, Words, mapped
from pcbf_gym.compile.sweep import ALL_INDICES

_OPERATORS = {ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.FloorDiv: "//", ast.Mod: "%"}
_OPERATORS |= {ast.Lt: "<", ast.LtE: "<=", ast.Gt: ">", ast.GtE: ">=", ast.Eq: "==", ast.NotEq: "!="}  # type: ignore[dict-item]
_REDUCTIONS = ("sum", "max", "min", "any", "all")
_MOST_LINES_TO_INLINE = 7


class NeedsPythonError(Exception):
    """A method uses an attribute that machine code cannot, such as a sweep over a lookup table."""


@functools.cache
def parsed(python: Callable[..., Any], types: tuple[Type, ...]) -> tree.Function:
    """`python` for arguments of these types."""
    definition = _definition(python)
    returns = scalar_kind(python.__annotations__["return"])
    parser = _Parser(python.__globals__, Kind.NOTHING if returns is None else returns)
    names = [argument.arg for argument in definition.args.args]
    parameters = [
        word for name, each in zip(names, types, strict=True) for word in parser.declare(name, each)
    ]
    is_small = (definition.end_lineno or 0) - definition.lineno < _MOST_LINES_TO_INLINE
    body = parser.block(definition.body)
    return tree.Function(python.__qualname__, tuple(parameters), parser.returns, body, is_small)


def annotated_kinds(python: Callable[..., Any]) -> list[Kind | None]:
    """For each parameter, its kind if it is a number."""
    names = python.__code__.co_varnames[: python.__code__.co_argcount]
    return [scalar_kind(python.__annotations__.get(name)) for name in names]


def _definition(python: Callable[..., Any]) -> ast.FunctionDef:
    return _definitions(inspect.getmodule(python))[python.__code__.co_firstlineno]


@functools.cache
def _definitions(module: Any) -> dict[int, ast.FunctionDef]:
    """By first line. Finding each function's own source would take ten times as long."""
    outer = ast.parse(inspect.getsource(module)).body
    nodes = [node for each in outer for node in (each.body if isinstance(each, ast.ClassDef) else [each])]
    functions = (node for node in nodes if isinstance(node, ast.FunctionDef))
    return {min([node.lineno, *(each.lineno for each in node.decorator_list)]): node for node in functions}


def _are_apart(target: ast.expr, value: ast.expr) -> bool:
    """Whether the target is a tuple of locals that the value does not use."""
    used = {node.id for node in ast.walk(value) if isinstance(node, ast.Name)}
    return isinstance(target, ast.Tuple) and all(
        isinstance(each, ast.Name) and each.id not in used for each in target.elts
    )


def _as_words(value: Value) -> Words:
    assert not isinstance(value, views.Elementwise), "only a slice can be given a whole-array expression"
    return Words((value.kind,), (value,)) if isinstance(value, Expression) else value


def _as_value(type_: Type, words: tuple[Expression, ...]) -> Value:
    return words[0] if len(words) == 1 and not isinstance(type_, Layout) else Words(type_, words)


class _Parser(ast.NodeVisitor):
    """Visiting a statement yields the tree's statements, and visiting an expression returns its value."""

    def __init__(self, scope: dict[str, Any], returns: Kind) -> None:
        self._scope, self.returns = scope, returns
        self._locals: dict[str, Any] = {}

    def declare(self, name: str, type_: Type) -> tuple[Local, ...]:
        words = tuple(Local(kind, f"{name}.{index}") for index, kind in enumerate(kinds_of(type_)))
        self._locals[name] = _as_value(type_, words)
        return words

    def block(self, statements: list[ast.stmt]) -> tree.Block:
        return tuple(each for statement in statements for each in self.visit(statement))

    def generic_visit(self, node: ast.AST) -> Any:
        raise NotImplementedError(f"{ast.unparse(node)} cannot be compiled")

    # Statements

    def visit_Expr(self, node: ast.Expr) -> Iterator[tree.Statement]:
        if not isinstance(node.value, ast.Constant):  # a docstring
            call = self.visit(node.value)
            yield call if isinstance(call, tree.Statement) else tree.Evaluate(call)

    def visit_Assign(self, node: ast.Assign) -> Iterator[tree.Statement]:
        targets, value = node.targets, node.value
        if len(targets) == 1 and not isinstance(value, ast.Tuple):
            yield from self._store(targets[0], self.visit(value))
            return
        if len(targets) == 1 and _are_apart(targets[0], value):
            for name, part in zip(targets[0].elts, value.elts, strict=True):  # type: ignore[attr-defined]
                yield from self._store(name, self.visit(part))
            return
        # Every value is worked out before any is stored.
        parts = value.elts if isinstance(value, ast.Tuple) else [value]
        held = [ast.Name(f"held{len(self._locals) + index}") for index in range(len(parts))]
        for name, part in zip(held, parts, strict=True):
            yield from self._store(name, self.visit(part))
        for target in targets:
            for each, name in zip(getattr(target, "elts", [target]), held, strict=True):
                yield from self._store(each, self.visit(name))

    def visit_AugAssign(self, node: ast.AugAssign) -> Iterator[tree.Statement]:
        return self._store(node.target, self.visit(ast.BinOp(node.target, node.op, node.value)))

    def visit_Return(self, node: ast.Return) -> Iterator[tree.Statement]:
        yield tree.Return(tree.widened(self.visit(node.value), self.returns) if node.value else None)

    def visit_If(self, node: ast.If) -> Iterator[tree.Statement]:
        yield tree.If(self._truth(node.test), self.block(node.body), self.block(node.orelse))

    def visit_While(self, node: ast.While) -> Iterator[tree.Statement]:
        yield tree.While(self._truth(node.test), self.block(node.body))

    def visit_For(self, node: ast.For) -> Iterator[tree.Statement]:
        is_range = isinstance(node.iter, ast.Call) and ast.unparse(node.iter.func) == "range"
        if not is_range or node.orelse:
            self.generic_visit(node)
        given = [*map(self.visit, node.iter.args)]  # type: ignore[attr-defined]
        first, stop, step = (*[constant(0)] * (len(given) == 1), *given, constant(1))[:3]
        (index,) = self.declare(ast.unparse(node.target), (Kind.INT,))
        ends = tree.widened(first, Kind.INT), tree.widened(stop, Kind.INT)
        yield tree.For(index, *ends, int(step.value), self.block(node.body))

    def visit_Break(self, node: ast.Break) -> Iterator[tree.Statement]:
        yield tree.Jump(is_break=True)

    def visit_Continue(self, node: ast.Continue) -> Iterator[tree.Statement]:
        yield tree.Jump(is_break=False)

    def _store(self, node: ast.expr, value: Value) -> Iterator[tree.Statement]:
        if isinstance(node, ast.Name) and not isinstance(value, views.Elementwise):
            if node.id not in self._locals:
                self.declare(node.id, _as_words(value).type)
            local, given = _as_words(self._locals[node.id]), _as_words(value)
            if isinstance(value, Words) and local.type != given.type:
                raise TypeError(f"{node.id} changes its type")
            for word, part in zip(local.words, given.words, strict=True):
                assert isinstance(word, Local)
                yield tree.Assign(word, tree.widened(part, word.kind))
            return
        place = self.visit(node)
        if isinstance(place, Words) and isinstance(node, ast.Subscript):
            yield views.filled(place, value)
            return
        if isinstance(place, tree.Operation):  # a bool, which is kept as a float
            place = place.operands[0]
        if not (isinstance(place, tree.Load) and isinstance(value, Expression)):
            raise NotImplementedError(f"{ast.unparse(node)} cannot be assigned to in compiled code")
        yield tree.Assign(place, tree.widened(value, place.kind))

    # Expressions

    def visit_Constant(self, node: ast.Constant) -> Value:
        return constant(ast.literal_eval(node))

    def visit_Name(self, node: ast.Name) -> Value:
        return self._locals[node.id] if node.id in self._locals else constant(self._global(node))

    def visit_Attribute(self, node: ast.Attribute) -> Value:
        if self._is_global(node):
            return constant(self._global(node))
        return self._attribute(self.visit(node.value), node.attr)

    def _attribute(self, record: Words, name: str) -> Value:
        layout = record.type
        assert isinstance(layout, Layout), f"only records have attributes, such as {name}"
        if isinstance(variable := getattr(layout.owner, name, None), Variable):
            address = Kind.INTS if variable.kind == Kind.INT else Kind.FLOATS
            start = tree.Field(address, record.words[0], layout.fields["variables"][0])
            word = Words((address,), (start,)).entry(constant(variable.slot))
            return tree.truth(word) if variable.kind == Kind.TRUTH else word
        if name not in layout.fields:
            raise NeedsPythonError(f"{layout.owner.__name__}.{name}")
        slot, type_ = layout.fields[name]
        kinds = enumerate(kinds_of(type_), slot)
        return _as_value(type_, tuple(tree.Field(kind, record.words[0], each) for each, kind in kinds))

    def visit_Subscript(self, node: ast.Subscript) -> Value:
        array = self.visit(node.value)
        for index in getattr(node.slice, "elts", [node.slice]):
            array = self._indexed(array, index)
        return array

    def _indexed(self, array: Words, node: ast.expr) -> Value:
        if isinstance(node, ast.Slice) and node.step is None:
            first = self.visit(node.lower) if node.lower else constant(0)
            if node.upper and ast.unparse(node.upper).endswith("+ LANES"):
                return tree.Load(Kind.PACK, array.address(first))
            return array.part(first, self.visit(node.upper) if node.upper else None)
        index = self.visit(node)
        if isinstance(index, Words):
            return views.gathered(array, index)
        if isinstance(index, tree.Constant) and index.value < 0:
            self.generic_visit(node)
        return array.row(index) if len(array.words) > 2 else array.entry(index)

    def visit_BinOp(self, node: ast.BinOp) -> Value:
        left, right = self.visit(node.left), self.visit(node.right)
        if isinstance(node.op, ast.MatMult):
            return views.reduced("sum", mapped(functools.partial(binary, "*"), left, right))  # type: ignore[arg-type]
        if type(node.op) not in _OPERATORS:
            self.generic_visit(node)
        return mapped(functools.partial(binary, _OPERATORS[type(node.op)]), left, right)

    def visit_UnaryOp(self, node: ast.UnaryOp) -> Value:
        if isinstance(node.op, ast.Not):
            return tree.Operation(Kind.TRUTH, "not", (self._truth(node.operand),))
        return mapped(negated, self.visit(node.operand))

    def visit_Compare(self, node: ast.Compare) -> Value:
        if len(node.ops) > 1:
            pairs = zip([node.left, *node.comparators], node.ops, node.comparators, strict=False)
            return self.visit(ast.BoolOp(ast.And(), [ast.Compare(a, [op], [b]) for a, op, b in pairs]))
        return self.visit(ast.BinOp(node.left, node.ops[0], node.comparators[0]))  # type: ignore[arg-type]

    def visit_BoolOp(self, node: ast.BoolOp) -> Value:
        operator = "and" if isinstance(node.op, ast.And) else "or"
        return tree.Operation(Kind.TRUTH, operator, tuple(map(self._truth, node.values)))

    def visit_IfExp(self, node: ast.IfExp) -> Value:
        test, first, second = self.visit(node.test), self.visit(node.body), self.visit(node.orelse)
        if isinstance(first, Expression):
            return tree.choice("if", test, first, second)
        pairs = zip(first.words, second.words, strict=True)
        return Words(first.type, tuple(tree.choice("if", test, *pair) for pair in pairs))

    def visit_Call(self, node: ast.Call) -> Value | tree.Statement:
        callee, arguments = node.func, [*map(self.visit, node.args)]
        if node.keywords:
            self.generic_visit(node)
        if self._is_global(callee):
            python = self._global(callee)
            return BUILT_INS[python](*arguments) if python in BUILT_INS else _call(python, arguments)
        assert isinstance(callee, ast.Attribute)
        owner, name = self.visit(callee.value), callee.attr
        if isinstance(owner, Expression):  # a pack
            return tree.Operation(Kind.FLOAT if name == "sum" else Kind.TRUTH, name, (owner,))
        if isinstance(owner, Words) and isinstance(owner.type, Layout):
            if hasattr(owner.type.owner, name):
                method = getattr(owner.type.owner, name)
                return _call(getattr(method, "python", method), [owner, *arguments])
            owner = self._attribute(owner, name)
        if isinstance(owner, Words) and owner.type == SWEEP:
            return tree.RunSweep(*owner.words, *(arguments or map(constant, ALL_INDICES)))
        return (
            views.reduced(name, owner) if name in _REDUCTIONS and not arguments else self.generic_visit(node)
        )

    def _truth(self, node: ast.expr) -> Expression:
        return tree.truth(self.visit(node))

    def _is_global(self, node: ast.expr) -> bool:
        if isinstance(node, ast.Attribute):
            return self._is_global(node.value)
        return isinstance(node, ast.Name) and node.id not in self._locals

    def _global(self, node: ast.expr) -> Any:
        if isinstance(node, ast.Attribute):
            return getattr(self._global(node.value), node.attr)
        name = ast.unparse(node)
        return self._scope[name] if name in self._scope else self._scope["__builtins__"][name]


def _call(python: Callable[..., Any], arguments: list[Any]) -> tree.Call:
    given = [
        _as_words(each if kind is None else tree.widened(each, kind))
        for each, kind in zip(arguments, annotated_kinds(python), strict=True)
    ]
    function = parsed(python, tuple(each.type for each in given))
    return tree.Call(function.returns, function, tuple(word for each in given for word in each.words))
