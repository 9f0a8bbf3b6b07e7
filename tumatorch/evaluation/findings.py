"""Judges the findings of a whole run, of which each batch sees only a part."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from tumatorch.errors import warn
from tumatorch.nn.estimate import Estimate
from tumatorch.nn.findings import Finding, worth_a_warning
from tumatorch.runs import folders
from tumatorch.runs.trial_table import Row, finding_names

_HELD = ("message", "explains", "tolerated")
# The strength of a finding that flags a trial and has no evidence. JSON has no infinity.
_SURE = 1e300


class Ledger:
    """Keeps what each finding said, and the sum of its evidence. The rows say which trials.

    Args:
        folder: The run's, in which a resumed run finds the messages again.
    """

    def __init__(self, folder: Path | None = None) -> None:
        self._path = folder and folder / folders.FINDINGS_FILE
        self._said = folders.read_record(self._path).get("findings", {}) if self._path else {}

    def note(self, trials: Sequence[int], estimate: Estimate, flags: dict[str, Tensor]) -> None:
        """Take in a batch's findings, whose ``flags`` are on the host, before its rows are kept."""
        said = dict(self._said)
        for name, finding in estimate.findings.items():
            entry, evidence = dict(said.get(name, {})), finding.evidence
            # The message comes from the batch that shows the fault best.
            strength = math.inf if flags[name].any() else -math.inf
            if evidence is not None:
                # A resumed run may repeat the last trials, which count only once.
                new = [trial > entry.get("last_trial", -1) for trial in trials]
                total = evidence.cpu().double()[new].sum(0)
                earlier = entry.get("evidence", [])
                sums = total + total.new_tensor(earlier) if len(earlier) == len(total) else total
                entry |= {
                    "evidence": sums.tolist(),
                    "last_trial": max(entry.get("last_trial", -1), *trials),
                }
                strength = float(total.max())
            if strength > entry.get("strength", -math.inf) and entry.get("strength") != _SURE:
                entry |= {"message": str(finding.message), "explains": list(finding.explains)}
                entry |= {"tolerated": float(finding.tolerated), "strength": min(strength, _SURE)}
            said |= {name: entry} if entry else {}
        if self._path and said != self._said:
            folders.write_record(self._path, {"findings": said})
        self._said = said

    def warn(self, rows: Sequence[Row]) -> list[dict[str, Any]]:
        """Warn of what ``rows`` show, and return that as the summary's ``findings``."""
        findings = []
        for name in finding_names(rows):
            flagged = torch.tensor([bool(row.get(name)) for row in rows], device="cpu")
            said = {"message": f"Some trials are flagged as {name}, which the manual explains."}
            said |= (entry := self._said.get(name, {}))
            held: dict[str, Any] = {key: said[key] for key in _HELD if key in said}
            sums = torch.tensor([entry["evidence"]], device="cpu") if "evidence" in entry else None
            findings.append(Finding(name, flagged, **held, evidence=sums))
        worth = worth_a_warning(findings)
        for finding, _ in worth:
            warn(finding.message)
        return [{"name": one.name, "share": share, "message": one.message} for one, share in worth]
