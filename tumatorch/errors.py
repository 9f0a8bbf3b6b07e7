"""The exceptions and the warning that tumatorch raises on purpose."""

import warnings


class TumaError(Exception):
    """Base of every error whose message names its cause and the mend.

    Examples:
        >>> try:
        ...     tt.read_sites("absent.csv")
        ... except tt.TumaError as error:
        ...     print(type(error).__name__)
        DataError
    """


class ConfigError(TumaError, ValueError):
    """A setting is unknown, out of range, or contradicts another.

    Examples:
        >>> tt.Scenario(users=5, active_messages=6)
        Traceback (most recent call last):
        tumatorch.errors.ConfigError: ... leaves an active message with no user. ...
    """


class DataError(TumaError, ValueError):
    """An array, a table or a folder of results is missing or malformed.

    Examples:
        >>> tt.simulate(tt.Scenario(), codebook=torch.ones(8, 8))
        Traceback (most recent call last):
        tumatorch.errors.DataError: codebook has shape (8, 8), but the scenario needs ...
    """


class CheckpointError(DataError):
    """A checkpoint is damaged, too new, or made for another layout.

    Examples:
        >>> torch.save({"weights": torch.ones(3)}, "other.ckpt")
        >>> tt.load_decoder("other.ckpt")
        Traceback (most recent call last):
        tumatorch.errors.CheckpointError: checkpoint=other.ckpt is damaged, or was not written ...
    """


class ResourceError(TumaError, RuntimeError):
    """The device is absent, or the problem does not fit in its memory.

    Examples:
        >>> tt.simulate(tt.Scenario(), trials=10**9)
        Traceback (most recent call last):
        tumatorch.errors.ResourceError: This needs about ... Lower one of: trials (1000000000).
    """


class TrainingError(TumaError, RuntimeError):
    """Training cannot go on.

    Examples:
        >>> def broken(zones, features, classes):
        ...     layer = torch.nn.Linear(features, classes)
        ...     torch.nn.init.constant_(layer.bias, torch.nan)
        ...     return layer
        >>> scenario = tt.Scenario(rows=1, cols=1, blocklength=64, messages=32)
        >>> tt.build_decoder(scenario, "neural", classifier=broken, fit_steps=1)
        Traceback (most recent call last):
        tumatorch.errors.TrainingError: Fitting left NaN or infinity in the classifier. ...
    """


class TumaWarning(UserWarning):
    """The result stands, but the input was treated or looks wrong.

    Examples:
        >>> import warnings
        >>> with warnings.catch_warnings(action="error", category=tt.TumaWarning):
        ...     tt.build_decoder(tt.Scenario(rows=1, cols=1, blocklength=1024), "ep")
        Traceback (most recent call last):
        tumatorch.errors.TumaWarning: EPLayer inverts a 1024 x 1024 matrix ...
    """


def warn(message: str) -> None:
    warnings.warn(message, TumaWarning, stacklevel=2)
