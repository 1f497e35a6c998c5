"""Keeps annotations out of the reference, where jaxtyping's would unfold into long unions."""

import griffe


class Untyped(griffe.Extension):
    def on_function_instance(self, *, func: griffe.Function, **_: object) -> None:
        for parameter in func.parameters:
            parameter.annotation = None
