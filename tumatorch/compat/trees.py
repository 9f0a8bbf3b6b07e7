"""The tree of a checkpoint from before format 4."""

from collections.abc import Mapping
from typing import Any

# The keys that could name a user's class when checkpoints had no tree.
_CODE_KEYS = (
    *("popularity", "multiplicity", "density", "denoiser", "layer"),
    *("likelihood", "classifier", "fusion", "decision", "module"),
)


def upgrade_tree(tree: Any, keys: Mapping[str, Any], weights: Mapping[str, Any]) -> dict[str, Any]:
    """With a front end and checks. Where there was no tree, it lists what the keys say was held."""
    stages = {"front_end": ["auto"], "checks": ["auto"]}
    if tree is not None:
        return stages | dict(tree)
    held: list[dict[str, Any]] = []
    for key in _CODE_KEYS:
        for name in keys[key] if isinstance(keys.get(key), list) else [keys.get(key)]:
            if name == "nn.NeuralLikelihood":
                (shares,) = (weights[name] for name in weights if name.endswith(".log_shares"))
                arguments = {"max_multiplicity": shares.shape[-1] - 1}
                held.append({"class": "NeuralLikelihood", "arguments": arguments})
            elif name not in (None, "map", "joint") and not name.startswith("nn."):
                held.append({"class": "object", "arguments": {}, "own": name, "key": key})
    return stages | {"held": held}
