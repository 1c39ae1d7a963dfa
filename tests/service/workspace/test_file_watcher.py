from tickdex.service.workspace import file_watcher


def test_a_costly_check_does_not_delay_a_cheap_one(monkeypatch):
    now, used, taken = 0, 0.0, []
    monkeypatch.setattr(file_watcher, "monotonic", lambda: now)
    monkeypatch.setattr(file_watcher, "thread_time", lambda: used)

    def check(name, cost):
        def run():
            nonlocal used
            used += cost
            taken.append((name, now))
            return False

        return run

    watcher = file_watcher.FileWatcher(
        check("tables", 1 / 1024), check("rulebooks", 1 / 16)
    )  # 200/16 = 12.5 s
    for now in range(15):  # noqa: B007
        assert not watcher.sees_change()
    assert [at for name, at in taken if name == "tables"] == list(range(15))
    assert [at for name, at in taken if name == "rulebooks"] == [0, 13]
