"""Which force makes a slow viscous flow match a wanted or measured velocity and pressure?

The names in `__all__` are the public interface; every submodule is private. They are imported on first use, so
`import pstokes` starts neither MPI nor PETSc.
"""

from importlib import import_module

__version__ = "0.4.0"

_HOMES = {
    "Problem": "problem",
    "solve": "api",
    "ReducedSystem": "api.reduced",
    "ReducedFunctional": "api.functional",
    "Result": "results.result",
    "load": "results.result",
    "Error": "errors",
    "InputError": "errors",
    "NotConverged": "errors",
    "Interrupted": "errors",
    "WriteError": "errors",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module 'pstokes' has no attribute {name!r}")
    return getattr(import_module(f"pstokes.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
