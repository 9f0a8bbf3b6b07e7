"""``tumatorch copy``: hands out the studies, examples and notebooks that a wheel carries."""

from collections.abc import Sequence
from pathlib import Path

from tumatorch.errors import ConfigError
from tumatorch.io.files import naming

_PACKAGE = Path(__file__).parents[1]
# setup.py bundles these folders, less the same names.
_FOLDERS = ("conf", "examples", "notebooks", "scripts")
_UNWANTED = (".", "__pycache__", "outputs", "manual")


def copy(words: Sequence[str]) -> None:
    """Write the files that the folder lacks, and name those that differ, which are kept."""
    if len(words) != 1 or not words[0].startswith("out=") or words[0] == "out=":
        raise ConfigError("copy takes one key, the folder to fill. Write: tumatorch copy out=DIR")
    out = Path(words[0].removeprefix("out=")).expanduser()
    # An editable install has no bundle, and the folders lie beside its package.
    source = _PACKAGE / "bundled" if (_PACKAGE / "bundled").is_dir() else _PACKAGE.parent
    copied = 0
    for path in sorted(path for folder in _FOLDERS for path in (source / folder).rglob("*")):
        name = path.relative_to(source)
        if path.is_dir() or any(part.startswith(_UNWANTED) for part in name.parts):
            continue
        with naming(target := out / name):
            if not target.exists():
                target.parent.mkdir(parents=True, exist_ok=True)
                target.write_bytes(path.read_bytes())
                copied += 1
            elif target.read_bytes() != path.read_bytes():
                print(f"Kept {target}, which differs. Remove it and repeat to get this release's.")
    print(f"Copied {copied} files to {out}. Run the studies and examples from that folder.")
