"""Acting on another package's module if a program comes to import it, without importing it ourselves."""

import importlib.abc
import sys
from collections.abc import Callable
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

Action = Callable[[ModuleType], None]


class _LoaderWithAction(importlib.abc.Loader):
    def __init__(self, spec: ModuleSpec, action: Action) -> None:
        self._spec, self._action = spec, action
        self._loader: Any = spec.loader

    def exec_module(self, module: ModuleType) -> None:
        module.__loader__ = self._spec.loader = self._loader
        self._loader.exec_module(module)
        self._action(module)


class Watch(importlib.abc.MetaPathFinder):
    """Applies the action to each of these modules: at once if it is loaded, and else when it is, until `end`."""

    def __init__(self, names: tuple[str, ...], action: Action) -> None:
        self._waiting = {name for name in names if name not in sys.modules}
        self._action = action
        for name in set(names) - self._waiting:
            action(sys.modules[name])
        sys.meta_path.insert(0, self)

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        if name not in self._waiting:
            return None
        others = (finder.find_spec(name, path, target) for finder in sys.meta_path if finder is not self)
        spec = next(filter(None, others), None)
        if spec is not None:
            spec.loader = _LoaderWithAction(spec, self._action)
        return spec

    def end(self) -> None:
        if self in sys.meta_path:
            sys.meta_path.remove(self)
