import jax
import pytest


@pytest.fixture(autouse=True)
def _as_users_call(lenient):
    with jax.enable_x64(False):
        yield
