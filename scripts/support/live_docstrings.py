"""For the manual's reference: the settings are filled into a docstring at import, where Griffe does not look."""

import inspect
from typing import Any

import griffe


class LiveDocstrings(griffe.Extension):
    def on_class(self, *, cls: griffe.Class, **_: Any) -> None:
        if cls.docstring is not None and "<settings>" in cls.docstring.value:
            cls.docstring.value = inspect.getdoc(griffe.dynamic_import(cls.path)) or ""
