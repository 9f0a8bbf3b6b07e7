import pytest
from pretend_cuda import pretend_cuda


@pytest.fixture
def cuda():
    """A pretend GPU, for the length of a test."""
    # These annotate with `torch.Generator` as they load, and should see the real one.
    import lightning  # noqa: F401

    import tumatorch._api  # noqa: F401

    with pretend_cuda() as device:
        yield device
