import pytest

from torchbellman.panels import learning


@pytest.fixture(autouse=True)
def _few_candidates(monkeypatch):
    """The full search runs in the tests of the command, and in the manual's examples."""
    monkeypatch.setattr(learning, "_ROUNDS", dict.fromkeys(learning._ROUNDS, (20, 8)))
