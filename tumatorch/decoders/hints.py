"""What a caller knows of some blocks' messages before they are decoded."""

from dataclasses import dataclass
from typing import Any

from torch import Tensor

from tumatorch._records import Record
from tumatorch._tensors import IMPOSSIBLE, as_tensor
from tumatorch.decoders.inputs import checked_log_odds
from tumatorch.errors import DataError
from tumatorch.nn import Atoms
from tumatorch.system.scenario import Scenario


@dataclass(frozen=True, eq=False)
class Hints(Record):
    """Side information.

    Attributes:
        log_odds: ``(trials, U, M)``, added to each message's log-odds of being active.
        log_prior: ``(trials, U, M, K + 1)``, in place of the decoder's own prior over counts.
    """

    log_odds: Tensor | None = None
    log_prior: Tensor | None = None

    @classmethod
    def checked(
        cls, log_odds: Any, log_prior: Any, trials: int, scenario: Scenario, atoms: Atoms
    ) -> "Hints":
        like, classes = atoms.gains, atoms.max_multiplicity + 1
        odds = None if log_odds is None else checked_log_odds(log_odds, trials, scenario, like)
        if log_prior is None:
            return cls(odds)
        given = as_tensor("log_prior", log_prior, like.device, like.dtype)
        shape = (trials, scenario.zone_count, scenario.messages, classes)
        if given.shape not in (shape, shape[1:], (1, *shape[1:])) or given.is_complex():
            raise DataError(
                f"log_prior has shape {tuple(given.shape)}. It must be real, and (trials, U, M, "
                f"K + 1) = {shape}, or the same for all trials. decoder.max_multiplicity sets K."
            )
        given = given.to(like)
        if not given.is_meta and not given.logsumexp(-1).isfinite().all():
            raise DataError("log_prior has a row with NaN, +inf, or no possible count.")
        return cls(odds, given.log_softmax(-1).clamp(min=IMPOSSIBLE).expand(shape))

    def select(self, trials: slice | list[int]) -> "Hints":
        return self.map(lambda values: values[trials])

    def applied(self, atoms: Atoms) -> Atoms:
        """The prior's atoms with this side information applied."""
        given = atoms if self.log_prior is None else atoms.replace(log_prior=self.log_prior)
        return given.tilted(self.log_odds)
