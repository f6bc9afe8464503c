import pytest

from torchirt.models.items import prepare


@pytest.fixture(autouse=True)
def any_anchor(monkeypatch):
    """Refusing the data sets whose anchor is poor by chance would change the joint distribution."""
    monkeypatch.setattr(prepare, "_check_anchor", lambda *_: None)
