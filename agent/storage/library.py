"""Import sqlite-utils without the packages that only its other features use.

It would load pandas if that is installed, which doubles the gateway's memory, and always loads click and dateutil,
which take another 2 MiB of the 64 that the gateway may have.
"""

import importlib
import sys
from types import ModuleType
from typing import Any


class _WhenUsed(ModuleType):
    """Stands in for a module, and imports it if it is ever used."""

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        if sys.modules.get(self.__name__) is self:
            del sys.modules[self.__name__]
        return getattr(importlib.import_module(self.__name__), name)


_stand_ins: dict[str, Any] = {"pandas": None, "click": _WhenUsed("click"), "dateutil": _WhenUsed("dateutil")}
_stand_ins["click"].Group = object  # named in one annotation
_stand_ins["dateutil"].parser = _WhenUsed("dateutil.parser")
sys.modules.update({name: module for name, module in _stand_ins.items() if name not in sys.modules})
try:
    from sqlite_utils import Database, Migrations
finally:
    for _name, _module in _stand_ins.items():
        if sys.modules.get(_name, sys) is _module:
            del sys.modules[_name]

__all__ = ["Database", "Migrations"]
