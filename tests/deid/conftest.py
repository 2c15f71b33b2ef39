import pytest

from edgenode.deid.pixels import masking, models
from tests.support import needs


@pytest.fixture(scope="module")
def no_text_search():
    """Skips the search for text in pixels, in tests of other things."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(masking, "can_show_text", lambda image: False)
        yield


@pytest.fixture
def without_ocr(monkeypatch):
    """As on a node without the extra."""
    monkeypatch.setattr(models, "available", lambda: False)


@pytest.fixture
def with_ocr():
    if not models.available():
        needs.missing("the ocr extra is not installed")
