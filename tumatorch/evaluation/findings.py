"""Judges the findings of a whole run, of which each batch sees only a part."""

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


class Ledger:
    """Keeps what each finding said when it first flagged a trial. The rows say which trials.

    Args:
        folder: The run's, in which a resumed run finds the messages again.
    """

    def __init__(self, folder: Path | None = None) -> None:
        self._path = folder and folder / folders.FINDINGS_FILE
        self._said = folders.read_record(self._path).get("findings", {}) if self._path else {}

    def note(self, estimate: Estimate, flags: dict[str, Tensor]) -> None:
        """Take in a batch's findings, whose ``flags`` are on the host, before its rows are kept."""
        for name, finding in estimate.findings.items():
            if name not in self._said and flags[name].any():
                self._said[name] = {
                    "message": str(finding.message),
                    "explains": list(finding.explains),
                    "tolerated": float(finding.tolerated),
                }
                if self._path:
                    folders.write_record(self._path, {"findings": self._said})

    def warn(self, rows: Sequence[Row]) -> list[dict[str, Any]]:
        """Warn of what ``rows`` show, and return that as the summary's ``findings``."""
        findings = []
        for name in finding_names(rows):
            flagged = torch.tensor([bool(row.get(name)) for row in rows], device="cpu")
            bare = {"message": f"Some trials are flagged as {name}, which the manual explains."}
            findings.append(Finding(name, flagged, **self._said.get(name, bare)))
        worth = worth_a_warning(findings)
        for finding, _ in worth:
            warn(finding.message)
        return [{"name": one.name, "share": share, "message": one.message} for one, share in worth]
