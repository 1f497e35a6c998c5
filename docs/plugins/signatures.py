"""Shows annotations as the source spells them, since jaxtyping's unfold into long unions."""

import ast
import contextlib
import functools
import inspect
import itertools
import textwrap

import griffe


class AsWritten(griffe.Extension):
    def on_function_instance(
        self, *, node: ast.AST | griffe.ObjectNode, func: griffe.Function, **_: object
    ) -> None:
        if isinstance(node, ast.AST):
            return
        types = _fields(node.parent.obj) if node.name == "__init__" and node.parent else {}
        if func.docstring and func.docstring.value == object.__init__.__doc__:
            func.docstring = None
        definition = _definition(node.obj)
        if isinstance(definition, ast.FunctionDef):
            arguments = [each for each in ast.walk(definition.args) if isinstance(each, ast.arg)]
            types |= {each.arg: each.annotation for each in arguments}
            types["return"] = definition.returns
        for parameter in func.parameters:
            parameter.annotation = _spelled(types.get(parameter.name))
        func.returns = _spelled(types.get("return"))

    def on_class_members(
        self, *, node: ast.AST | griffe.ObjectNode, cls: griffe.Class, **_: object
    ) -> None:
        if isinstance(node, ast.AST):
            return
        text = node.obj.__doc__ or ""
        if "Attributes:" in text and "Args:" not in text:  # Only the library makes these.
            cls.members.pop("__init__", None)
        for name, annotation in _fields(node.obj).items():
            if getattr(node.obj, name, None) is None:  # Inspection misses such a field.
                cls.set_member(name, griffe.Attribute(name))
            if isinstance(member := cls.members.get(name), griffe.Attribute):
                member.annotation = _spelled(annotation)


@functools.cache
def _definition(value: object) -> ast.AST | None:
    with contextlib.suppress(OSError, TypeError):  # A dataclass's constructor has no source.
        return ast.parse(textwrap.dedent(inspect.getsource(value))).body[0]


def _fields(cls: type) -> dict[str, ast.expr | None]:
    """With the properties."""
    bodies = (getattr(_definition(base), "body", []) for base in reversed(cls.__mro__))
    fields = {}
    for each in itertools.chain(*bodies):
        if isinstance(each, ast.AnnAssign):
            fields[ast.unparse(each.target)] = each.annotation
        elif isinstance(each, ast.FunctionDef) and "property" in _decorators(each):
            fields.setdefault(each.name, each.returns)
    return fields


def _decorators(function: ast.FunctionDef) -> str:
    return " ".join(map(ast.unparse, function.decorator_list))


def _spelled(annotation: ast.expr | None) -> str | None:
    if isinstance(annotation, ast.Constant) and isinstance(annotation.value, str):
        return annotation.value
    return annotation and ast.unparse(annotation)
