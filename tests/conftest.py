import signal

import pytest


@pytest.fixture(autouse=True, scope="session")
def ctrl_c_is_not_ignored():
    """A shell starts its background jobs with SIGINT ignored, and the solver would respect that."""
    signal.signal(signal.SIGINT, signal.default_int_handler)
