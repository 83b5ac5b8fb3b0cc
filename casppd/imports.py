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
    """Applies the action to each of these modules: at once if it is loaded, and else when it is, until `end`.

    A finder that is put in front of this one may answer in its place, as IDAES's does under pytest. So whenever this
    one is asked about any module, it takes the first place again, and sees to those that it has missed.
    """

    def __init__(self, names: tuple[str, ...], action: Action) -> None:
        self._waiting, self._action = set(names), action
        self._catch_up()
        sys.meta_path.insert(0, self)

    def _catch_up(self) -> None:
        for name in self._waiting & sys.modules.keys():
            package, _, attribute = name.rpartition(".")
            if attribute in vars(sys.modules.get(package, sys)):  # which is set once the module has run to its end
                self._act(sys.modules[name])

    def _act(self, module: ModuleType) -> None:
        self._waiting.discard(module.__name__)
        self._action(module)

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        self._catch_up()
        others = [finder for finder in sys.meta_path if finder is not self]
        if self._waiting and len(others) < len(sys.meta_path):
            sys.meta_path[:] = [self, *others]
        if name not in self._waiting:
            return None
        self._waiting.remove(name)  # since another finder may ask all others in turn
        try:
            spec = next(filter(None, (finder.find_spec(name, path, target) for finder in others)), None)
        finally:
            self._waiting.add(name)
        if spec is not None:
            spec.loader = _LoaderWithAction(spec, self._act)
        return spec

    def end(self) -> None:
        if self in sys.meta_path:
            sys.meta_path.remove(self)
