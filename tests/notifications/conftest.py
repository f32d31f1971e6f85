import pytest

from tests.support import receivers


@pytest.fixture
def inbox():
    with receivers.smtp_server() as inbox:
        yield inbox


@pytest.fixture
def hook():
    with receivers.http_server() as hook:
        yield hook
