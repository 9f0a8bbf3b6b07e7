"""Digests of the user's code that a config names, so that a run notices when it has been edited.

The files are read and never imported, so a folder can be chosen before torch has loaded.
"""

import ast
import contextlib
import sys
from collections.abc import Collection, Iterator, Mapping, Sequence
from importlib.machinery import PathFinder, all_suffixes
from importlib.util import find_spec, resolve_name
from pathlib import Path
from typing import Any

from tumatorch.io.references import digest

# An upgrade of one of these must not stop a run from resuming. A summary records their versions.
_LIBRARIES = {"tumatorch", "torch", "lightning", "pytorch_lightning", "numpy", "scipy"}
_INSTALLED = {"site-packages", "dist-packages"}

# A file's name from the top of its package, and the digest of its code.
Version = tuple[str, str]


def digests(settings: Any, folders: Sequence[Path]) -> dict[str, str]:
    """By file, for each module that a ``_target_`` names, and the user's modules that it imports.

    An installed package counts as the user's only if a ``_target_`` names it. Modules are looked
    for on Python's path, and then in ``folders``.
    """
    waiting = list(_targets(settings))
    named, found = {target.partition(".")[0] for target in waiting}, {}
    while waiting:
        name = waiting.pop()
        for path, file in _files_along(name, folders):
            own = name.partition(".")[0] in named or _INSTALLED.isdisjoint(path.parts)
            if own and path.is_file() and file.as_posix() not in found:
                content, imported = _parsed(path)
                found[file.as_posix()] = digest(content)
                with contextlib.suppress(ImportError):  # Python reports it when the module loads.
                    waiting += (resolve_name(one, ".".join(file.parts[:-1])) for one in imported)
    return dict(sorted(found.items()))


def versions(code: Mapping[str, Mapping[str, str]]) -> set[Version]:
    """The files of a config's ``code``, which holds :func:`digests` for each group of keys."""
    return {version for files in code.values() for version in files.items()}


def edited(these: Collection[Version], others: Collection[Version]) -> str:
    """The files of ``these`` that ``others`` have only in another version, in words."""
    known = {file for file, _ in others}
    return in_words([version for version in {*these} - {*others} if version[0] in known])


def in_words(files: Collection[Version]) -> str:
    """The names of ``files``, each once."""
    return " and ".join(sorted({file for file, _ in files}))


def _targets(settings: Any) -> Iterator[str]:
    if isinstance(settings, Mapping):
        if isinstance(target := settings.get("_target_"), str):
            yield target
        settings = list(settings.values())
    for entry in settings if isinstance(settings, list) else ():
        yield from _targets(entry)


def _files_along(name: str, folders: Sequence[Path]) -> Iterator[tuple[Path, Path]]:
    """The files that Python tries on its way to a dotted name, each with its place in a package."""
    top, *below = name.split(".")
    if top in _LIBRARIES or top in sys.stdlib_module_names or top in ("", "__main__"):
        return
    # A module that a program made in memory has no spec, on which `find_spec` would raise.
    module = getattr(sys.modules[top], "__spec__", None) if top in sys.modules else find_spec(top)
    module = module or PathFinder.find_spec(top, list(map(str, folders)))
    if module and not module.submodule_search_locations and module.origin:
        yield Path(module.origin), Path(Path(module.origin).name)
    for root in (module and module.submodule_search_locations) or ():
        for depth in range(len(below) + 1):
            inner = Path(*below[:depth])
            modules = [Path(f"{inner}{suffix}") for suffix in all_suffixes() if depth]
            for file in (inner / "__init__.py", *modules):
                yield Path(root, file), Path(top, file)


def _parsed(path: Path) -> tuple[bytes, list[str]]:
    """A file's code without its comments and spacing, and the dotted names that it imports."""
    try:
        tree = ast.parse(content := path.read_bytes())
    except (SyntaxError, ValueError):  # It is compiled, or Python will report the fault.
        return content, []
    imported = []
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            imported += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            start = "." * node.level + (f"{node.module}." if node.module else "")
            imported += [start + alias.name for alias in node.names]
    return ast.unparse(tree).encode(), imported
