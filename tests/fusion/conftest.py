import jaxlib
import pytest

from ddpjax import fusion


@pytest.fixture(autouse=True)
def any_jaxlib(monkeypatch):
    """These tests are how a version earns its place in the list."""
    monkeypatch.setattr(fusion, "TESTED_JAXLIB", [jaxlib.__version__])
