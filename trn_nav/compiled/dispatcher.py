"""A kernel as Python calls it: for each signature, machine code from the store, or else from the compiler.

Numba's own cache misses a change in a callee from another file, and starts the whole compiler to load.
"""

from collections.abc import Callable
from contextvars import ContextVar
from functools import cached_property
from typing import Any

from numba.core import event, types
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import CPUDispatcher

from trn_nav.compiled import compiler, store
from trn_nav.compiled.fingerprint import fingerprint
from trn_nav.compiled.machine_code import MachineCode, load
from trn_nav.tally import untimed_work

WAITS = ContextVar("waits", default=True)  # for a kernel that another process is compiling
SOURCES: set[str] = set()  # the files of the kernels that have been defined


class Kernel(CPUDispatcher):
    out_of_line = False
    overloads: Any  # what is loaded, by signature
    _insert: Callable[..., None]

    def __init__(self, function: Callable[..., Any], options: dict[str, Any]) -> None:
        super().__init__(function, targetoptions=options)
        SOURCES.add(function.__code__.co_filename)

    @cached_property
    def _callee(self) -> compiler.Callee:
        return compiler.Callee(self.py_func, self.targetoptions, self.out_of_line)

    @property
    def _numba_type_(self) -> Any:
        """What another kernel calls in its place."""
        return types.Dispatcher(self._callee)

    def compile(self, sig: Any) -> Any:
        """Numba calls this with the types of the arguments, the first time that it meets them."""
        with untimed_work(), global_compiler_lock:
            if sig not in self.overloads:
                loaded = load(self._machine_code(sig), self.py_func)
                self._insert([kind._code for kind in sig], loaded.entry_point, False)
                self.overloads[sig] = loaded
        return self.overloads[sig].entry_point

    def _machine_code(self, sig: tuple[Any, ...]) -> MachineCode:
        name = f"{self.py_func.__module__}.{self.py_func.__name__}"
        key = store.Key(name, fingerprint(self), fingerprint(sig))
        if code := store.read(key):
            return code
        announced = event.trigger_event("numba:compile", data={"dispatcher": self, "args": sig})
        with store.claim(key, WAITS.get()), announced:
            if not (code := store.read(key)):  # unless another process has just compiled it
                code = compiler.compile_kernel(self.py_func, sig, self.targetoptions)
                store.write(key, code)
        return code
