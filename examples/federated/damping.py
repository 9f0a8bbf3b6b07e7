"""A layer that steadies AMP, which can diverge on blocks as short as these."""

import tumatorch as tt

KEPT = 0.3


class DampedLayer(tt.nn.AMPLayer):
    """Keeps a share of the last layer's channels and residual."""

    def damp(self, new: tt.nn.AMPState, old: tt.nn.AMPState, index: int) -> tt.nn.AMPState:
        return new.replace(
            channels=new.channels.lerp(old.channels, KEPT),
            residual=new.residual.lerp(old.residual, KEPT),
        )
