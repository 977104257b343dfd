import pytest

from jaxknap.search.normal import handful


@pytest.fixture(autouse=True)
def no_handful(monkeypatch):
    """Small problems are to test the searches, which a handful of items would never reach."""
    monkeypatch.setattr(handful, "MOST_ITEMS", 0)
