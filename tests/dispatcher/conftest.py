import logging

import pytest

from tests.support.dispatching import Rig


@pytest.fixture
async def rig(tmp_path, caplog):
    async with Rig(tmp_path) as rig:
        yield rig
    crashes = [r for r in caplog.get_records("call") if r.exc_info and r.levelno >= logging.ERROR]
    assert not crashes
