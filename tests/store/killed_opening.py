"""Run as a script: open copies of a workspace, and kill the process at the nth SQL statement in copy n."""

import itertools
import os
import shutil
import signal
import sqlite3
import sys
from pathlib import Path

from tickdex.store.record import Record


def open_until(path, fatal):
    connect, statements = sqlite3.connect, itertools.count()

    def doomed(*arguments, **options):
        database = connect(*arguments, **options)
        if "mode=rw" in arguments[0]:
            database.execute("PRAGMA cache_size = 1")  # as in a large record, pages spill before the commit
        database.set_trace_callback(
            lambda _: next(statements) == fatal and os.kill(os.getpid(), signal.SIGKILL)
        )
        return database

    sqlite3.connect = doomed
    Record.of(path)


if __name__ == "__main__":
    source, folder = map(Path, sys.argv[1:])
    for fatal in range(1000):
        copy = shutil.copytree(source, folder / str(fatal))
        if not os.fork():
            open_until(copy, fatal)
            os._exit(0)
        if (status := os.wait()[1]) != signal.SIGKILL:
            sys.exit(os.waitstatus_to_exitcode(status))
