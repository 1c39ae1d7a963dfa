"""A long command on a terminal."""

import os
import pty
import re
import subprocess
from contextlib import suppress

import pytest

from tests.service.closing.fixtures import deliver, desk
from tests.support.common import TICKDEX


@pytest.mark.slow
def test_a_warning_has_a_line_of_its_own_beside_the_progress_bar(tmp_path):
    files = {
        "data/compositions/next.csv": "date,index,id,weight\n2024-06-04,FOUR,E,1\n",
        "data/actions.csv": "date,id,type,new,old\n2024-06-04,E,split,2,1\n",
    }
    path = desk(tmp_path, files)
    for day in (4, 5):
        deliver(path, day, A=100, B=100, C=100, D=100)
    ours, theirs = pty.openpty()
    line, variables = [*TICKDEX, "history", path], os.environ | {"TERM": "xterm"}
    with subprocess.Popen(line, stdout=subprocess.DEVNULL, stderr=theirs, env=variables):
        os.close(theirs)
        shown = b""
        with suppress(OSError):  # which is how Linux ends a terminal's output
            while chunk := os.read(ours, 4096):
                shown += chunk
    os.close(ours)
    before, found, _ = re.sub(r"\x1b\[[0-9;?]*[a-zA-Z]", "", shown.decode()).partition(
        "warning: FOUR: E enters"
    )
    assert found and "Calculating" in before
    assert before.endswith(("\r", "\n"))
