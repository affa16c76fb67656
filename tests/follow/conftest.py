import logging

import pytest

from tests.cli.conftest import cli, in_a_folder  # noqa: F401


@pytest.fixture
def said(caplog):
    caplog.set_level(logging.INFO, "streamsketch")
    return caplog
