"""Fail if files import each other in a circle, counting late imports and those for typing."""

import graphlib

import grimp

graph = grimp.build_graph("citysweep", cache_dir=None)
imports = {module: graph.find_modules_directly_imported_by(module) for module in graph.modules}
try:
    graphlib.TopologicalSorter(imports).prepare()
except graphlib.CycleError as error:
    raise SystemExit(f"A circle of imports: {' -> '.join(reversed(error.args[1]))}") from None
print(f"No circle of imports among {len(imports)} files.")
