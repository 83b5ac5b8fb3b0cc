import os
import select
import subprocess
import sys

import pytest

from casppd.bench.isolation import isolated


def start_a_sleeper(descriptor):
    subprocess.Popen([sys.executable, "-c", "import time; time.sleep(100)"], pass_fds=[descriptor])
    return {"solved": True}


@pytest.mark.skipif(not hasattr(os, "killpg"), reason="needs process groups")
def test_what_a_job_started_ends_with_it():
    reader, writer = os.pipe()
    assert isolated(start_a_sleeper, (writer,), 60)["solved"]
    os.close(writer)
    assert select.select([reader], [], [], 30)[0], "the sleeper still holds the pipe"
    os.close(reader)
