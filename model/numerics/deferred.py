"""Leave the machine code of a kernel's parts to the kernel itself.

numba optimises and assembles every function that it meets, with copies of all that it calls. A part
four calls deep is built five times, and only the last copy ever runs. This takes half of the time
to compile. It rests on numba's internals, so only the releases that it was tried on use it.
"""

from typing import Any

import numba

_TRIED_ON = ((0, 62), (0, 68))


def deferred_options() -> dict[str, Any]:
    """Options for a function that only compiled code calls."""
    if not _TRIED_ON[0] <= numba.version_info.short <= _TRIED_ON[1]:
        return {}
    from numba.core.codegen import JITCodeLibrary
    from numba.core.compiler import Compiler

    class NoEngine:
        def set_env(self, name: str, environment: object) -> None:
            """Only code that runs needs its Python environment."""

    class Unbuilt(JITCodeLibrary):  # type: ignore[misc]
        """Holds LLVM's intermediate code, for callers to link."""

        codegen = NoEngine()

        def _optimize_functions(self, module: Any) -> None:
            module.data_layout = self._codegen._data_layout

        def _optimize_final_module(self) -> None:
            pass

        def _finalize_final_module(self) -> None:
            self._finalized = True

        def get_pointer_to_function(self, name: str) -> int:
            self._ensure_finalized()
            return 0

    class Deferring(Compiler):  # type: ignore[misc]
        def __init__(self, *arguments: Any) -> None:
            super().__init__(*arguments)
            self.state.library = Unbuilt(self.state.targetctx.codegen(), "part")

    return {"pipeline_class": Deferring}
