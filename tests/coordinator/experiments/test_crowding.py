import subprocess
import sys

import pytest

from bitcharge.coordinator.live.crowding import crowded

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the settings are Linux's")


def settings_of_a_child():
    script = "import os; print(os.sched_getscheduler(0), open('/proc/self/personality').read())"
    return subprocess.check_output([sys.executable, "-c", script]).split()


def test_only_processes_started_within_get_other_settings_even_after_an_error():
    usual = settings_of_a_child()
    with pytest.raises(KeyError), crowded():
        inside = settings_of_a_child()
        raise KeyError
    assert settings_of_a_child() == usual
    if inside == usual:
        pytest.skip("this system allows neither setting")
