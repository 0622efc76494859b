import warnings

import pytest

import ssm


@pytest.fixture
def short_runs():
    """For tests whose chains are too short to mix, on purpose."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "the chains have not mixed", ssm.SSMWarning)
        yield
