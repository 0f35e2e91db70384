"""From a small part of Python to LLVM: `if`, `while`, `for` over a `range`, numbers, and arrays.

A variable keeps the type of its first value. Arrays are indexed from zero up, and a slice is always
`[j : j + LANES]`. Functions may call each other, compiled attributes, `abs`, `len`, `min`, `max`, `math.sqrt`
and `np.float32`. A slice has `sum()` and `any()`, and `np.zeros(LANES)` makes an empty one. Unlike in Python,
`and`, `or` and `a if b else c` work out all their parts. Anything else is a `NotImplementedError`.
"""

from __future__ import annotations

import ast
import functools
import inspect
import math
import textwrap
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from llvmlite import ir

from pcbf_gym.compile.values import FLOAT, INT, MATRIX, PACK, TRUTH, VECTOR, Arithmetic, Value, literal

_ANNOTATED = {
    "bool": TRUTH,
    "int": INT,
    "float": FLOAT,
    "Array": VECTOR,
    "Rows": MATRIX,
    "None": ir.VoidType(),
}
_BUILT_IN: dict[object, Callable[..., Value]] = {
    abs: lambda code, value: code.intrinsic("llvm.fabs", value),
    math.sqrt: lambda code, value: code.intrinsic("llvm.sqrt", value),
    min: lambda code, first, second: code.extreme(ast.Lt(), first, second),
    max: lambda code, first, second: code.extreme(ast.Gt(), first, second),
    len: lambda code, array: code.extract_value(array, 1),
    np.float32: Arithmetic.as_float32,
    np.zeros: lambda code, lanes: PACK(None),
}
_OF_A_SLICE = {"sum": Arithmetic.summed, "any": Arithmetic.has_nonzero}
_MOST_LINES_TO_INLINE = 7
_ALIGNMENT = 8  # bytes: that of a float64, so that a slice may start anywhere


class Translation:
    """The methods of a class whose `self` is the address of a record of these `fields`."""

    def __init__(self, owner: type, fields: Mapping[str, ir.Type]) -> None:
        self.module, self.owner, self.fields = ir.Module(), owner, list(fields)
        self._record = ir.LiteralStructType(fields.values()).as_pointer()
        self._words = sum(len(getattr(kind, "elements", [kind])) for kind in fields.values())
        self._functions: dict[object, ir.Function] = {}

    def function(self, python: Callable[..., Any]) -> ir.Function:
        if python not in self._functions:
            (tree,) = ast.parse(textwrap.dedent(inspect.getsource(python))).body
            assert isinstance(tree, ast.FunctionDef)
            names = [argument.arg for argument in tree.args.args]
            kinds = {name: _ANNOTATED[text] for name, text in python.__annotations__.items()}
            signature = ir.FunctionType(kinds["return"], [kinds.get(name, self._record) for name in names])
            function = ir.Function(self.module, signature, python.__qualname__)
            function.linkage = "internal"
            if tree.end_lineno and tree.end_lineno <= _MOST_LINES_TO_INLINE:
                function.attributes.add("alwaysinline")
            if names[0] == "self":  # both let its attributes stay in registers
                function.args[0].add_attribute("noalias")
                function.args[0].attributes.dereferenceable = _ALIGNMENT * self._words
            self._functions[python] = function
            _Body(self, function, names, python.__globals__).translate(tree.body)
        return self._functions[python]


class _Body(ast.NodeVisitor):
    """Visiting a statement emits its code. Visiting an expression also returns its value."""

    def __init__(self, whole: Translation, function: ir.Function, names: list[str], scope: Any) -> None:
        self._whole, self._function, self._scope = whole, function, scope
        self._prologue = ir.IRBuilder(function.append_basic_block())
        self._first_block = function.append_basic_block()
        self._code = Arithmetic(self._first_block)
        self._variables: dict[str, Value] = {}
        self._loop_exits: list[ir.Block] = []
        for name, argument in zip(names, function.args, strict=True):
            self._store(ast.Name(name), argument)

    def translate(self, statements: list[ast.stmt]) -> None:
        self._run(statements)
        self._prologue.branch(self._first_block)
        if not self._code.block.is_terminated:
            returns_nothing = self._function.ftype.return_type == ir.VoidType()
            (self._code.ret_void if returns_nothing else self._code.unreachable)()

    def generic_visit(self, node: ast.AST) -> None:
        raise NotImplementedError(f"{ast.unparse(node)} cannot be compiled")

    def _run(self, statements: list[ast.stmt]) -> None:
        for statement in statements:
            self.visit(statement)

    # Statements

    def visit_Expr(self, node: ast.Expr) -> None:
        if not isinstance(node.value, ast.Constant):  # a docstring
            self.visit(node.value)

    def visit_Assign(self, node: ast.Assign) -> None:
        (target,) = node.targets
        if isinstance(target, ast.Tuple) and isinstance(node.value, ast.Tuple):
            for each, value in zip(target.elts, [*map(self.visit, node.value.elts)], strict=True):
                self._store(each, value)
        else:
            self._store(target, self.visit(node.value))

    def visit_AugAssign(self, node: ast.AugAssign) -> None:
        self._store(node.target, self.visit(ast.BinOp(node.target, node.op, node.value)))

    def visit_Return(self, node: ast.Return) -> None:
        if node.value is None:
            self._code.ret_void()
        else:
            self._code.ret(self._code.widened(self.visit(node.value), self._function.ftype.return_type))

    def visit_If(self, node: ast.If) -> None:
        with self._code.if_else(self._truth(node.test)) as branches:
            for branch, statements in zip(branches, (node.body, node.orelse), strict=True):
                with branch:
                    self._run(statements)

    def visit_While(self, node: ast.While) -> None:
        self._loop(lambda: self._truth(node.test), node.body)

    def visit_For(self, node: ast.For) -> None:
        if not (isinstance(node.iter, ast.Call) and ast.unparse(node.iter.func) == "range"):
            return self.generic_visit(node)
        code, given = self._code, [*map(self.visit, node.iter.args)]
        first, stop, step = (*([INT(0)] if len(given) == 1 else []), *given, INT(1))[:3]
        following = self._prologue.alloca(INT)
        code.store(first, following)

        def goes_on() -> Value:
            index = code.load(following)
            self._store(node.target, index)
            code.store(code.add(index, step), following)
            return code.icmp_signed("<" if step.constant > 0 else ">", index, stop)

        self._loop(goes_on, node.body)

    def visit_Break(self, node: ast.Break) -> None:
        self._code.branch(self._loop_exits[-1])

    def _loop(self, goes_on: Callable[[], Value], statements: list[ast.stmt]) -> None:
        code, (test, body, after) = self._code, (self._function.append_basic_block() for _ in range(3))
        code.branch(test)
        code.position_at_end(test)
        code.cbranch(goes_on(), body, after)
        code.position_at_end(body)
        self._loop_exits.append(after)
        self._run(statements)
        self._loop_exits.pop()
        code.branch(test)
        code.position_at_end(after)

    # Expressions

    def visit_Constant(self, node: ast.Constant) -> Value:
        return literal(ast.literal_eval(node))

    def visit_Name(self, node: ast.Name) -> Value:
        return self._load(node) if node.id in self._variables else literal(self._global(node))

    def visit_Attribute(self, node: ast.Attribute) -> Value:
        if not _is_of_self(node):
            return literal(self._global(node))
        value = self._load(node)
        if value.type != INT:  # an array is never replaced, so loops need not look it up again
            value.set_metadata("invariant.load", self._whole.module.add_metadata([]))
        return value

    def visit_Subscript(self, node: ast.Subscript) -> Value:
        array = self.visit(node.value)
        if array.type == MATRIX and not isinstance(node.slice, ast.Tuple):
            return self._code.row(array, self.visit(node.slice))
        return self._load(node)

    def visit_BinOp(self, node: ast.BinOp) -> Value:
        return self._code.combined(node.op, self.visit(node.left), self.visit(node.right))

    def visit_UnaryOp(self, node: ast.UnaryOp) -> Value:
        value = self.visit(node.operand)
        if isinstance(node.op, ast.Not):
            return self._code.not_(self._code.truth(value))
        if isinstance(value, ir.Constant):  # so that a range knows its direction
            return literal(-value.constant)
        return self._code.combined(ast.Mult(), INT(-1), value)

    def visit_Compare(self, node: ast.Compare) -> Value:
        (relation,), (right,) = node.ops, node.comparators
        return self._code.compared(relation, self.visit(node.left), self.visit(right))

    def visit_BoolOp(self, node: ast.BoolOp) -> Value:
        join = self._code.and_ if isinstance(node.op, ast.And) else self._code.or_
        return functools.reduce(join, map(self._truth, node.values))

    def visit_IfExp(self, node: ast.IfExp) -> Value:
        choices = self._code.alike(self.visit(node.body), self.visit(node.orelse), least=TRUTH)
        return self._code.select(self._truth(node.test), *choices)

    def visit_Call(self, node: ast.Call) -> Value:
        callee, arguments = node.func, [*map(self.visit, node.args)]
        if isinstance(callee, ast.Attribute) and callee.attr in _OF_A_SLICE:
            return _OF_A_SLICE[callee.attr](self._code, self.visit(callee.value))
        if isinstance(callee, ast.Attribute) and _is_of_self(callee):
            if callee.attr in self._whole.fields:
                return self._code.call_routine(self.visit(callee), arguments)
            python, arguments = getattr(self._whole.owner, callee.attr), [self._function.args[0], *arguments]
        else:
            python = self._global(callee)
        if python in _BUILT_IN:
            return _BUILT_IN[python](self._code, *arguments)
        function = self._whole.function(python)
        return self._code.call(function, [*map(self._code.widened, arguments, function.ftype.args)])

    def _truth(self, node: ast.expr) -> Value:
        return self._code.truth(self.visit(node))

    def _global(self, node: ast.expr) -> Any:
        if isinstance(node, ast.Attribute):
            return getattr(self._global(node.value), node.attr)
        name = ast.unparse(node)
        return self._scope[name] if name in self._scope else self._scope["__builtins__"][name]

    # Memory

    def _load(self, node: ast.expr) -> Value:
        return self._code.load(self._place(node)[0], align=_ALIGNMENT)

    def _store(self, node: ast.expr, value: Value) -> None:
        if isinstance(node, ast.Name) and node.id not in self._variables:
            self._variables[node.id] = self._prologue.alloca(value.type)
            self._variables[node.id].align = _ALIGNMENT
        address, kind = self._place(node)
        self._code.store(self._code.widened(value, kind), address, align=_ALIGNMENT)

    def _place(self, node: ast.expr) -> tuple[Value, ir.Type]:
        """The address of a variable, an attribute, an entry or a slice, and the type of what it holds."""
        code = self._code
        if isinstance(node, ast.Name):
            address = self._variables[node.id]
        elif isinstance(node, ast.Attribute):
            path = [ir.IntType(32)(number) for number in (0, self._whole.fields.index(node.attr))]
            address = code.gep(self._function.args[0], path, inbounds=True)
        else:
            assert isinstance(node, ast.Subscript)
            array, index = self.visit(node.value), node.slice
            if isinstance(index, ast.Tuple):
                array, index = code.row(array, self.visit(index.elts[0])), index.elts[1]
            if isinstance(index, ast.Slice) and index.lower:
                address = code.bitcast(code.entry(array, self.visit(index.lower)), PACK.as_pointer())
            else:
                address = code.entry(array, self.visit(index))
        return address, address.type.pointee


def _is_of_self(node: ast.Attribute) -> bool:
    return isinstance(node.value, ast.Name) and node.value.id == "self"
