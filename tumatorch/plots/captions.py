"""Keys and their values, in the words of a figure."""

from collections.abc import Collection, Mapping
from typing import Any

from tumatorch.evaluation.points import BLANK

_AXES = {
    "scenario.snr_db": "received SNR (dB)",
    "scenario.messages": "messages a zone, M",
    "scenario.blocklength": "blocklength, N",
    "scenario.phase_max": "largest phase error (rad)",
    "scenario.adc_bits": "bits of a converter",
    "scenario.interferer_db": "interferer's power (dB)",
}
_PHRASES = {
    "decoder": "{}",
    "command": "{}",
    "scenario.snr_db": "{} dB",
    "scenario.messages": "M = {}",
    "scenario.blocklength": "N = {}",
    "precision": "float{}",
}
_DECODERS = {"amp_da": "AMP-DA", "ep": "EP", "gamp": "GAMP", "lamp": "LAMP", "vamp": "VAMP"}
_COMMANDS = {"evaluate": "simulated", "predict": "predicted", "decode": "decoded"}


def axis_name(key: str, keys: Collection[str] = ()) -> str:
    """A key without its group, unless that tells it from the run's seed or another of ``keys``."""
    group, _, name = key.partition(".")
    if not name or any(k != key and k.split(".", 1)[-1] == name for k in (*keys, "seed")):
        name = key
    words = name if group == "modules" else name.replace("_", " ")
    return _AXES.get(key, words.replace(".", " "))


def value_name(key: str, value: Any) -> str:
    if key == "decoder":
        return _DECODERS.get(value, str(value).replace("_", " ").capitalize())
    if key == "scenario":
        return str(value).removeprefix("file_")
    if key == "command":
        return _COMMANDS.get(value, str(value))
    if isinstance(value, float):
        return f"{value:.9g}".replace("-", "\N{MINUS SIGN}")
    return "none" if value is None else str(value)


def caption(label: Mapping[str, Any], keys: Collection[str] = ()) -> str:
    """Such as "Joint, N = 512, iterations 3", for a label that has some of ``keys``."""

    def phrase(key: str) -> str:
        value = value_name(key, label[key])
        return _PHRASES[key].format(value) if key in _PHRASES else f"{axis_name(key, keys)} {value}"

    shown = (key for key, value in label.items() if value != BLANK)
    return ", ".join(map(phrase, sorted(shown, key=lambda key: key != "decoder")))
