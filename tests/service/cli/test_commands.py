import os
import re
import subprocess
import sys
from contextlib import closing
from importlib.metadata import version

import pytest
from typer.main import get_command

from tests.support.common import tickdex, write
from tests.support.example import PAIR, add_closes, berlin, example
from tests.support.service import at
from tickdex.engine.errors import InputError
from tickdex.engine.live.dtypes import Screened, Verdict
from tickdex.engine.ticks import Symbols, Unreadable
from tickdex.service.cli import build
from tickdex.service.workspace.settings import read_settings
from tickdex.store.journal import Journal

pytestmark = pytest.mark.slow


def test_help_imports_nothing_heavy_and_every_command_has_an_example():
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "tickdex", "--help"], capture_output=True, text=True
    )
    imported = set(re.findall(r"\| +(\w+)$", done.stderr, re.MULTILINE))
    assert "typer" in imported
    assert not imported & {"numba", "pandas", "polars", "numpy"}
    for name, command in get_command(build()).commands.items():
        assert re.search(rf"Examples?:.*tickdex {name}", command.help, re.DOTALL), name


def test_help_groups_the_commands_by_task_and_cuts_no_description_short():
    shown = tickdex("--help").stdout
    assert re.search(r"^Close the day:\n  close .*\n  approve ", shown, re.MULTILINE)
    for name, command in get_command(build()).commands.items():
        summary = command.help.partition("\n\n")[0]
        assert " ".join([name, *summary.split()]) in " ".join(shown.split())


def test_history_takes_an_index_a_last_day_and_a_file_and_writes_nothing_else(tmp_path):
    path = example(tmp_path)
    add_closes(path, "2024-06-04", A=61, B=40)
    add_closes(path, "2024-06-05", A=62, B=40)
    tickdex("history", path, "--index", "LESS", "--to", "2024-06-04", "--out", tmp_path / "out.csv")
    assert (
        tmp_path / "out.csv"
    ).read_text() == "date,index,level\n2024-06-03,LESS,1000.00\n2024-06-04,LESS,1008.00\n"
    assert tickdex("levels", path).stdout == "date,index,level\n"
    assert not (path / "state").exists()
    assert "Did you mean 'PAIR'?" in tickdex("history", path, "--index", "pair", expect=2).stderr


def test_replay_sorts_files_by_time_and_closes_a_day_beyond_the_tables_on_accepted_trades(tmp_path):
    first = (
        f"time,id,price\n{berlin(4, '11:00')},A,61\n{berlin(4, '10:30')},A,50\n{berlin(5, '10:00')},A,62\n"
    )
    second = "".join(
        f'{{"time":"{berlin(4, at)}","id":"B","price":{price}}}\n'
        for at, price in [("10:00", 41), ("12:00", 4100)]
    )
    path = example(tmp_path, {"a.csv": first, "b.jsonl": second})
    done = tickdex("replay", path, path / "a.csv", path / "b.jsonl", "--index", "PAIR")
    assert done.stdout.splitlines()[1:] == [
        "2024-06-04T07:00:00.000Z,PAIR,99.90,partial",
        "2024-06-04T08:00:00.000Z,PAIR,100.90,partial",
        "2024-06-04T09:00:00.000Z,PAIR,101.90,firm",
        "2024-06-05T07:00:00.000Z,PAIR,101.80,partial",  # 102 × 0.999²
        "2024-06-05T08:00:00.000Z,PAIR,102.79,partial",
    ]
    assert "1 ticks rejected as out_of_order; the first: A at 50.0" in done.stderr
    assert not (path / "state").exists()


def test_check_reports_every_problem_at_once(tmp_path):
    files = {
        "tickdex.toml": "[closing]\nwiat = '1m'",
        "indices/typo.toml": PAIR.replace('"PAIR"', '"TYPO"', 1).replace("start_level", "start_levl"),
        "indices/empty.toml": PAIR.replace('"PAIR"', '"EMPTY"', 1),
        "data/actions.csv": "date,id,type,amount\n2024-06-04,A,special_dividend,600\n",
    }
    report = tickdex("check", example(tmp_path, files), expect=2).stderr
    assert re.findall(r"error: .*?(\w+\.\w+:\d+)", report) == [
        "tickdex.toml:2",
        "typo.toml:6",
        "empty.toml:5",
        "actions.csv:2",
    ]
    assert tickdex("check", example(tmp_path / "sound")).stdout == "indices: 2, errors: 0, warnings: 0\n"


def test_check_warns_of_unset_secrets_and_never_fails_for_them(tmp_path, monkeypatch):
    feed = '[[feeds]]\ntype = "websocket"\nurl = "ws://127.0.0.1/${%s}?key=${%s}"\nenabled = %s\n'
    feeds = feed % ("KEY_SET", "KEY_UNSET", "true") + feed % ("KEY_UNUSED", "KEY_UNUSED", "false")
    monkeypatch.setenv("KEY_SET", "s3cret")
    assert tickdex("check", example(tmp_path, {"tickdex.toml": feeds}), "--strict").stdout.splitlines() == [
        "warning: the feed 'websocket' needs the environment variable KEY_UNSET, which is not set here."
        " Set it where the service runs.",
        "indices: 2, errors: 0, warnings: 1",
    ]


def test_ticks_quotes_a_semicolon_after_which_a_formula_could_begin(tmp_path):
    path, symbols, now = example(tmp_path), Symbols(), at(berlin(4, "12:00"))
    with closing(Journal(path / "state/journal", symbols)) as journal:
        tick = Screened.of([symbols.slot("A;=1")], Verdict.ACCEPTED, now, 60.5, now)
        journal.write(tick, [Unreadable("malformed", "=a;=1+1")], now)
    noon = "2024-06-04T10:00:00.000Z"
    assert tickdex("ticks", path, "--date", "2024-06-04").stdout.splitlines() == [
        "arrived,time,id,price,verdict,text",
        f'{noon},{noon},"A;=1",60.5,accepted,',
        f'''{noon},,,,malformed,"'=a;=1+1"''',
    ]


def test_replay_of_one_index_guards_from_its_own_prices_alone(tmp_path):
    gross = PAIR.replace('id = "PAIR"', 'id = "GROSS"\nreturn_type = "gross"')
    files = {
        "indices/gross.toml": gross,
        "data/compositions.csv": "date,index,id,weight\n2024-06-03,PAIR,A,1\n2024-06-03,GROSS,A,1\n",
        "data/actions.csv": "date,id,type,amount\n2024-06-04,A,dividend,15\n",
        "ticks.csv": f"time,id,price\n{berlin(4, '12:00')},A,45\n",
    }
    path = example(tmp_path, files)
    at_once = "2024-06-04T10:00:00.000Z,PAIR,74.9"  # 100 × 45/60 × 0.999
    assert at_once in tickdex("replay", path, path / "ticks.csv").stdout
    assert at_once not in tickdex("replay", path, path / "ticks.csv", "--index", "PAIR").stdout


def test_a_composition_on_no_calculation_day_is_refused(tmp_path):
    path = example(tmp_path)
    with (path / "data/compositions.csv").open("a") as file:
        file.write("2024-06-08,PAIR,A,1\n")
    assert (
        "compositions.csv:4: the composition of PAIR is dated 2024-06-08"
        in tickdex("history", path, expect=2).stderr
    )


def test_closing_without_a_service_catches_up_once_and_says_what_is_missing(tmp_path):
    path = example(tmp_path)
    add_closes(path, "2024-06-04", A=61, B=40)
    assert len(tickdex("close", path, "--date", "2024-06-04").stdout.splitlines()) == 5
    done = tickdex("close", path, "--date", "2024-06-05", "--force", expect=1)
    assert "PAIR is not closed for 2024-06-05: there is no close and no trade" in done.stderr
    assert tickdex("levels", path).stdout == tickdex("history", path).stdout
    assert (path / "state/eod/2024-06-04/PAIR-opening.csv").exists()


def test_flags_outrank_variables_which_outrank_the_file(tmp_path, monkeypatch):
    write(tmp_path, {"tickdex.toml": '[http]\nlisten = ":1"\n[mqtt]\nlisten = ":2"\n[guards]\nhold = "5s"'})
    for name, value in {"HTTP": ":3", "MQTT": ":4", "GUARDS_MAX_JUMP": "0.5"}.items():
        monkeypatch.setenv(f"TICKDEX_{name}", value)
    settings = read_settings(tmp_path, {"http": ":5"})
    assert (settings.http.listen, settings.mqtt.listen, settings.guards.max_jump, settings.guards.hold) == (
        ":5",
        ":4",
        0.5,
        "5s",
    )
    with pytest.raises(InputError, match="--http: 'nowhere' is not an address"):
        read_settings(tmp_path, {"http": "nowhere"})


def test_the_version():
    assert tickdex("--version").stdout == f"tickdex {version('tickdex')}\n"


@pytest.mark.parametrize("part", ["indices", "indices/pair.toml"])
def test_a_path_inside_a_workspace_leads_to_it(tmp_path, part):
    path = example(tmp_path)
    assert tickdex("check", path / part, expect=2).stderr.endswith(f"the workspace that it is in: {path}\n")


def test_a_dash_is_standard_output(tmp_path):
    assert tickdex("report", example(tmp_path), "--index", "PAIR", "--out", "-").stdout.startswith(
        "<!doctype"
    )


def test_commands_without_a_tick_loop_do_not_import_numba(tmp_path):
    path = example(tmp_path)
    lines = [["check"], ["history"], ["close"], ["schedule"], ["restate", "--dry-run", "--reason", "x"]]
    code = f"""if True:
        import sys
        from tickdex.service.cli import build
        for name, *options in {lines}:
            build()([name, {str(path)!r}, *options], standalone_mode=False)
        assert "numba" not in sys.modules
    """
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def test_compiling_is_announced_and_loading_from_the_cache_is_not(tmp_path):
    code = """if True:
        from tickdex.service.cli import main
        try:
            main()
        finally:
            from tickdex.publishers.level_cache import LevelCache
            LevelCache.warm_up()
    """
    options = {"env": os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}, "capture_output": True, "text": True}
    runs = [subprocess.run([sys.executable, "-c", code, "--help"], check=True, **options) for _ in range(2)]
    assert [run.stderr.count("compiling for this machine") for run in runs] == [1, 0]
