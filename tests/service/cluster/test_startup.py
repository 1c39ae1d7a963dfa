"""What a node checks and imports before it connects."""

import subprocess
import sys

import pytest

from tickdex.engine.errors import InputError
from tickdex.service.workspace.settings import read_settings


def test_a_single_node_does_not_import_nats():
    modules = "sys, tickdex.service.launch, tickdex.service.cli.status_client"
    code = f"import {modules}; sys.exit('nats' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


@pytest.mark.parametrize(
    ("flags", "complaint"),
    [
        ({"cluster": "http://n1"}, "URL cannot be used"),
        ({"cluster": "nats://n1,"}, "URL cannot be used"),
        ({"cluster": "nats://n1"}, "need a broker"),
        ({"shard": "3/2"}, "is not a shard"),
        ({"shard": "1/0"}, "is not a shard"),
        ({"shard": "1/2"}, "part of a cluster"),
        ({"broker": "mqtt://a,mqtt://b"}, "several brokers"),
    ],
)
def test_flags_that_cannot_work_are_refused(tmp_path, flags, complaint):
    with pytest.raises(InputError, match=complaint):
        read_settings(tmp_path, flags).check_cluster()
