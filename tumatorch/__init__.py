"""Type-based unsourced multiple access over cell-free massive MIMO, in PyTorch.

The names in ``__all__`` are the public API. Everything else may change between releases.
"""

import typing as _typing
from importlib import import_module as _import

__version__ = "0.4.0"

# The names load torch, which takes seconds. `--help` and a mistyped key should not wait for it.
if _typing.TYPE_CHECKING:
    from tumatorch._api import *  # noqa: F403
else:

    def __getattr__(name: str) -> object:
        if name == "__all__" or not name.startswith("_"):
            _load()
        if name not in globals():
            raise AttributeError(f"module 'tumatorch' has no attribute {name!r}")
        return globals()[name]

    def __dir__() -> list[str]:
        _load()
        return sorted(globals())

    def _load() -> None:
        api = _import("tumatorch._api")
        for name in ("__all__", *api.__all__):
            globals().setdefault(name, getattr(api, name))
