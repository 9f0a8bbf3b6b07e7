"""What has been added to stored data since format 1, and what its absence means there."""

from collections.abc import Mapping
from typing import Any

# Each key that format 1 lacks, by its dotted name, with the value that gives the behaviour from
# before the key existed. That need not be its default. Values are as JSON holds them.
ADDED_KEYS: dict[str, Any] = {
    "decoder.layer": None,
    "decoder.use_map": None,
    "scenario.shadowing_db": 0.0,
    "scenario.shadowing_distance": 13.0,
    "scenario.gain_map": None,
    "scenario.channel": "rayleigh",
    "scenario.rician_factor_db": 9.0,
    "scenario.rician_spread_db": 5.0,
    "scenario.angular_spread_deg": 15.0,
    "scenario.power_control": 0.0,
    "scenario.traffic": None,
    "decoder.module": None,
    "decoder.family": "multisource",
    "decoder.likelihood": None,
    "decoder.fusion": None,
    "decoder.fit_steps": None,
    "decoder.classifier": None,
    "trainer.snr_db": None,
    "trainer.learn_codebook": False,
    "trainer.logger": None,
    "trainer.callbacks": None,
    "trainer.optimizer": None,
    "trainer.scheduler": None,
    "trainer.scheduler_interval": "auto",
    "trainer.clipping": 1.0,
    "scenario.subcarriers": None,
    "scenario.subcarrier_spacing_khz": 30.0,
    "scenario.delay_spread_ns": 0.0,
    "scenario.timing_error_ns": 0.0,
    "scenario.carrier_error_hz": 0.0,
    "decoder.tile": "auto",
    "decoder.front_end": None,
    "decoder.checks": None,
    "decoder.reach": None,
    "decoder.cells": None,
    "decoder.sweeps": None,
    "decoder.map_error_db": 0.0,
    "decoder.recurrent": None,
    "decoder.output": None,
    "scenario.adc_bits": None,
    "scenario.interferer_db": None,
    "scenario.interferer_taps": None,
    "scenario.noise_figure_db": 0.0,
    "scenario.gain_error_db": 0.0,
    "scenario.dead_sites": 0,
    "scenario.impairment": None,
    "scenario.payload_bits": None,
    "scenario.pilot_symbols": None,
    "scenario.code_length": None,
    "scenario.tag_bits": 0,
    "scenario.stay": 0.0,
    "scenario.step": 0.0,
    "scenario.run_length": 512,
    "scenario.site_offsets_db": None,
    "scenario.gain_floor_db": None,
    "scenario.gain_scale_db": None,
    "scenario.noise_power": None,
}
# Before format 3, a decoder's name alone said these.
_IMPLIED_BY_NAME = {
    "amp_da": {"family": "aggregation"},
    "neural": {"likelihood": "nn.NeuralLikelihood"},
    "own": {"family": "own"},
}
# Whole groups that format 1 lacks. Their keys change nothing while unset, and are then not stored.
ADDED_GROUPS = ("arrays.", "columns.")


def upgrade_group(group: str, values: Mapping[str, Any]) -> dict[str, Any]:
    """The stored settings of one group, such as ``scenario``, with the keys that they predate."""
    upgraded = dict(values)
    if group == "decoder" and "family" not in values:
        upgraded |= _IMPLIED_BY_NAME.get(values.get("name", ""), {})
    for key, old in ADDED_KEYS.items():
        owner, _, name = key.rpartition(".")
        if owner == group:
            upgraded.setdefault(name, old)
    return upgraded


def upgrade(config: Mapping[str, Any]) -> dict[str, Any]:
    """A whole stored config, likewise. A group that it does not have stays absent."""
    return {
        key: upgrade_group(key, value) if isinstance(value, Mapping) else value
        for key, value in upgrade_group("", config).items()
    }


def is_as_before(key: str, value: Any) -> bool:
    """Whether ``key`` is an added one, set so that it changes nothing."""
    if key.startswith(ADDED_GROUPS):
        return value is None
    if any(
        keys.get(key.removeprefix("decoder."), ...) == value for keys in _IMPLIED_BY_NAME.values()
    ):
        return True
    return key in ADDED_KEYS and ADDED_KEYS[key] == value
