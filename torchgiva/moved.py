"""Modules that an earlier release had elsewhere. Its pickles, and programs that imported them, still find them."""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_HOMES = {
    "torchgiva.blocks": ("stages.blocks", "spatial.track"),
    "torchgiva.saved": ("export.saved",),
    "torchgiva.scoring": ("signal.scoring",),
    "torchgiva.stages.postfilter.bands": ("signal.bands",),
    "torchgiva.timing": ("cli.timing",),
}


class _Forwarder:
    def find_spec(self, name: str, *_: Any) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in _HOMES else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        for home in _HOMES[module.__name__]:
            names = vars(import_module(f"torchgiva.{home}"))
            vars(module).update({name: value for name, value in names.items() if not name.startswith("__")})


def forward_old_imports() -> None:
    sys.meta_path.append(_Forwarder())  # type: ignore[arg-type]
