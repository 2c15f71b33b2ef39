import pytest

from edgenode.deid.pixels import ocr
from tests.support import needs


@pytest.fixture(scope="module")
def without_ocr():
    """As on a node without the extra. Reading a picture costs a second."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(ocr, "available", lambda: False)
        yield


@pytest.fixture
def with_ocr():
    if not ocr.available():
        needs.missing("the ocr extra is not installed")
