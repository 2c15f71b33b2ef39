from tests.web.console.conftest import browser, console  # noqa: F401
