"""Modules of earlier releases, which pickles, configs and imports still name."""

import importlib
import sys
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType

# Each with the modules that now hold its contents.
_FORMER = {
    "analysis": [],
    "analysis.diagnostics": ["reports.diagnostics"],
    "analysis.fitting": ["fitting.fit"],
    "analysis.report": ["reports.report"],
    "analysis.summary": ["fitting.summary"],
    "engines.fused.lanes": [],
    "engines.fused.lanes.engine": ["engines.fused.filtering", "engines.fused.smoothing"],
    "engines.fused.tiled": [],
    "engines.fused.tiled.custom": ["engines.fused.signals"],
    "engines.fused.tiled.engine": ["engines.fused.engine"],
    "engines.fused.tiled.operators": ["engines.fused.operators"],
    "models.components.factors": ["models.components.vector_ar"],
    "models.constraints": ["models.quantities.constraints"],
    "models.discrete": ["models.families.discrete"],
    "models.durations": ["models.families.durations"],
    "models.family": ["models.families.family", "models.families.joint"],
    "models.levels": ["models.families.location"],
    "models.observation": ["models.families.observation", "models.families.custom"],
    "models.returns": ["models.families.returns"],
    "models.structural": ["models.components.structural"],
    "training.command": ["command.main"],
}
_PREFIX = "torchbellman."


class _Finder(MetaPathFinder, Loader):
    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        places = _FORMER.get(name.removeprefix(_PREFIX)) if name.startswith(_PREFIX) else None
        return None if places is None else ModuleSpec(name, self, is_package=not places)

    def exec_module(self, module: ModuleType) -> None:
        for place in _FORMER[module.__name__.removeprefix(_PREFIX)]:
            contents = vars(importlib.import_module(_PREFIX + place)).items()
            vars(module).update({name: value for name, value in contents if name[0] != "_"})


def install() -> None:
    sys.meta_path.append(_Finder())
