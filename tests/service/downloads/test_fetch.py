"""One round of downloads, as `tickdex fetch` runs it."""

import io
import re
import zipfile
from dataclasses import replace
from datetime import date

import pytest

from tests.feeds.tables.fixtures import closes
from tests.service.downloads.fixtures import YAHOO, settings, vendor
from tests.support.common import free_port, tickdex, write
from tests.support.example import berlin, example
from tests.support.service import at
from tickdex.engine.errors import InputError
from tickdex.feeds.tables import fingerprint, read_market
from tickdex.service.downloads.daily import downloads_of, fetch
from tickdex.service.workspace.loader import WorkspaceData

TUESDAY = "date,id,close\n2024-06-04,A,61\n2024-06-04,B,41\n"


async def run(path, *downloads, when="2024-06-04T18:30+02:00", only_failed=False):
    """The failures, and the closes after Monday."""
    write(path, {"tickdex.toml": settings(*downloads)})
    workspace = WorkspaceData.for_service(path)
    workspace = replace(workspace, rulebooks=workspace.files.rulebooks)
    rounds = await fetch(workspace, downloads_of(workspace), at(when), only_failed)
    found = closes(read_market(path / "data").prices).items()
    return (
        [text for each in rounds for text in each.progress.failed.values()],
        {(name, int(day[-2:])): close for (name, day), close in found if day > "2024-06-03"},
    )


async def test_each_member_is_asked_for_by_the_vendor_s_name(tmp_path):
    with vendor(lambda path: YAHOO + "2024-06-04,61,61,0,0") as server:
        url = f"{server.url}/{{id}}.csv?from={{from}}&to={{to:%s}}"
        failed, found = await run(example(tmp_path), f'url = "{url}"\nnames = {{ B = "B/ GY" }}')
    assert (failed, found) == ([], {("A", 4): 61, ("B", 4): 61})
    # C is in no index. 5 June 2024 is day 19,879 of the epoch.
    query = f"?from=2024-05-27&to={19_879 * 86_400}"
    assert server.asked == [f"/A.csv{query}", f"/B%2F%20GY.csv{query}"]


async def test_one_request_for_all_has_the_vendor_s_names_translated(tmp_path):
    with vendor(lambda path: TUESDAY.replace("B", "BETA")) as server:
        failed, found = await run(
            example(tmp_path), f'url = "{server.url}/?s={{ids}}"\nnames = {{ B = "BETA" }}'
        )
    assert (failed, found, server.asked) == ([], {("A", 4): 61, ("B", 4): 41}, ["/?s=A,BETA"])


async def test_a_member_that_has_left_is_not_asked_for_but_its_spin_off_is(tmp_path):
    actions = "date,id,type,new,old,other\n2024-06-04,A,spin_off,1,1,C\n2024-06-04,B,delisting,,,\n"
    with vendor(lambda path: YAHOO + "2024-06-04,30,30,0,0") as server:
        await run(example(tmp_path, {"data/actions.csv": actions}), f'url = "{server.url}/{{id}}"')
    assert server.asked == ["/A", "/C"]


@pytest.mark.parametrize(
    ("answer", "cause", "requests"),
    [
        ("<html><body>Please sign in</body></html>", "it is a web page", 1),
        ('{"Note": "the daily limit is reached"}', "the daily limit is reached", 1),
        ("", "the file is empty", 1),
        (
            "date,id,close\n2024-05-31,A,59\n2024-06-03,A,60",
            "stale: it ends on 2024-06-03, and 2024-06-04 is due",
            1,
        ),
        (TUESDAY + "2024-06-04,C,x", "all.csv:4: the close 'x' is not a number", 1),
        (TUESDAY + "2024-06-03,A,6", "A on 2024-06-03 is 6.0 here and 60.0 .* `replace` overwrites", 1),
        ("date,id,settle\n2024-06-04,A,61", 'format.columns = { "settle" = "close" }', 1),
        (TUESDAY + "#" * 2000, "larger than max_mb", 1),
        ((404, TUESDAY, {}), "HTTP 404", 1),
        ((503, TUESDAY, {}), "HTTP 503", 3),
        ((429, "", {"Retry-After": "3600"}), "HTTP 429", 1),
        ((200, TUESDAY[:-2], {"Content-Length": len(TUESDAY)}), "broke off", 3),
        ((302, "", {"Location": "/all.csv"}), "keeps redirecting", 5),
    ],
)
async def test_a_bad_answer_changes_nothing(tmp_path, answer, cause, requests):
    path = example(tmp_path)
    before = fingerprint(path / "data")
    with vendor(lambda _: answer) as server:
        (failure,), _ = await run(path, f'url = "{server.url}/all.csv"\nmax_mb = 0.001')
    assert re.search(cause, failure) and "tickdex-" not in failure
    assert (fingerprint(path / "data"), len(server.asked)) == (before, requests)


@pytest.mark.parametrize(
    ("setting", "cause"),
    [
        ('columns = { close = "clsoe" }', "Did you mean 'close'"),
        ('columns = { Settle = "close" }', "format.columns names the heading 'Settle'"),
        ('where = { Series = "EQ" }', "format.where names the heading 'Series'"),
    ],
)
async def test_a_format_that_does_not_fit_the_file_changes_nothing(tmp_path, setting, cause):
    with vendor(lambda _: TUESDAY) as server:
        (failure,), found = await run(example(tmp_path), f'url = "{server.url}/all.csv"\nformat.{setting}')
    assert cause in failure and not found


async def test_a_redirect_is_followed_only_within_the_server(tmp_path):
    with vendor(lambda _: TUESDAY) as other:
        answers = {"/in": (302, "", {"Location": "/file"}), "/out": (302, "", {"Location": other.url})}
        with vendor(lambda path: answers.get(path, TUESDAY)) as server:
            (failure,), found = await run(
                example(tmp_path), *(f'url = "{server.url}{each}"' for each in answers)
            )
    assert "redirects to http://127.0.0.1" in failure and len(found) == 2 and not other.asked


async def test_a_passing_error_is_retried_and_a_dead_server_is_left_alone(tmp_path):
    answers = iter([(500, "", {}), (429, "", {}), TUESDAY])
    with vendor(lambda _: next(answers)) as server:
        failed, found = await run(path := example(tmp_path), f'url = "{server.url}"')
    assert (failed, len(found)) == ([], 2)
    failed, _ = await run(
        path, f'url = "http://127.0.0.1:{free_port()}/{{id}}"\nsymbols = ["A", "B", "C", "D"]'
    )
    assert ["not asked for" in text for text in failed] == [False, False, False, True]


async def test_one_bad_file_keeps_no_other_out_and_alone_is_asked_for_again(tmp_path):
    answers = {
        "/A": YAHOO + "2024-06-03,66,66,0,0\n2024-06-04,61,61,0,0",
        "/B": YAHOO + "2024-06-04,41,41,0,0",
    }
    with vendor(answers.get) as server:
        path, download = example(tmp_path), f'url = "{server.url}/{{id}}"'
        (failure,), found = await run(path, download)
        assert failure.startswith("A: A on 2024-06-03 is 66.0") and found == {("B", 4): 41}
        answers["/A"] = YAHOO + "2024-06-04,61,61,0,0"
        assert await run(path, download, only_failed=True) == ([], {("A", 4): 61, ("B", 4): 41})
    assert server.asked == ["/A", "/B", "/A"]


async def test_a_day_that_is_still_trading_is_left_out(tmp_path):
    """At 18:30 in Berlin, Xetra has shut and New York has not."""
    path = example(tmp_path, {"data/instruments.csv": "id,currency,exchange\nA,EUR,XETR\nB,EUR,XNYS\n"})
    with vendor(lambda _: YAHOO + "2024-06-04,50,50,0,0\n2024-06-05,51,51,0,0") as server:
        failed, found = await run(path, f'url = "{server.url}/{{id}}"', when=berlin(5, "18:30"))
    assert (failed, found) == ([], {("A", 4): 50, ("A", 5): 51, ("B", 4): 50})


async def test_an_exchange_s_holiday_and_an_empty_list_of_dividends_are_not_stale(tmp_path):
    path = example(tmp_path, {"data/instruments.csv": "id,currency,exchange\nA,EUR,XNYS\nB,EUR,XNYS\n"})
    with vendor(lambda path: "Date,Dividends\n" if "div" in path else YAHOO + "2024-06-18,5,5,0,0") as server:
        downloads = (f'url = "{server.url}/{kind}/{{id}}"\ntime = "23:00"' for kind in ("close", "div"))
        assert await run(path, *downloads, when=berlin(19, "23:30")) == ([], {("A", 18): 5, ("B", 18): 5})


async def test_day_files_catch_up_on_missed_days(tmp_path):
    with vendor(lambda path: f"Symbol,Settle\nA,{path[-2:]}\n") as server:
        path = example(tmp_path)
        download = f'url = "{server.url}/{{date:%Y%m%d}}"\nformat.columns = {{ Settle = "close" }}'
        await run(path, download, when=berlin(6, "19:00"))
        failed, found = await run(path, download, when=berlin(11, "12:00"))
    assert (failed, found) == ([], {("A", day): day for day in (6, 7, 10)})
    assert server.asked == ["/20240606", "/20240607", "/20240610"]


async def test_secrets_are_sent_and_never_shown(tmp_path, monkeypatch):
    path = example(tmp_path)
    with vendor(lambda path: f"<p>{path} is refused</p>") as server:
        download = f'url = "{server.url}/${{KEY}}?k=${{KEY}}"\nheaders = {{ X-Key = "${{KEY}}" }}'
        with pytest.raises(InputError, match=r"the download '.*' needs the environment variable KEY"):
            await run(path, download)
        monkeypatch.setenv("KEY", "s3cret")
        (failure,), _ = await run(path, download)
    assert (server.asked, server.headers["X-Key"]) == (["/s3cret?k=s3cret"], "s3cret")
    assert "/***?k=*** is refused" in failure and "s3cret" not in (path / "state/downloads.json").read_text()


async def test_the_ecb_preset_knows_its_time_and_its_holidays(tmp_path):
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w") as archive:
        archive.writestr("eurofxref-hist.csv", "Date,USD,JPY,CYP,\n2024-04-30,1.25,160,N/A,\n")
    path = example(tmp_path)
    with vendor(lambda _: packed.getvalue()) as server:
        write(path, {"tickdex.toml": f'[[downloads]]\npreset = "ecb"\nurl = "{server.url}/rates.zip"'})
        workspace = WorkspaceData.open(path)
        for when, is_stale in (("05-01T20:00", False), ("05-02T16:14", False), ("05-02T16:15", True)):
            (done,) = await fetch(workspace, downloads_of(workspace), at(f"2024-{when}+02:00"))
            assert bool(done.progress.failed) == is_stale
    assert read_market(path / "data").fx.rate("EUR", "USD", date(2024, 4, 30)) == 1.25


async def test_an_overnight_rate_is_due_a_day_late(tmp_path):
    with vendor(lambda _: "observation_date,SOFR\n2024-06-03,5.35\n") as server:
        path, download = example(tmp_path), f'url = "{server.url}"'
        assert (await run(path, download))[0] == []
        assert "2024-06-04 is due" in (await run(path, download, when=berlin(5, "18:30")))[0][0]
        assert (await run(path, download + "\nlag = 2", when=berlin(5, "18:30")))[0] == []
    assert closes(read_market(path / "data").rates) == {("SOFR", "2024-06-03"): 5.35}


async def test_a_drop_folder(tmp_path):
    path, download, wednesday = example(tmp_path), 'folder = "inbox"', berlin(5, "18:30")
    assert "there is no folder" in (await run(path, download))[0][0]
    write(path, {"inbox/.hidden": ""})
    assert await run(path, download) == (["there is no new file in inbox"], {})
    write(path, {"inbox/tue.csv": TUESDAY})
    failed, found = await run(path, download, when=wednesday)
    assert "stale: it ends on 2024-06-04" in failed[0] and not found
    write(path, {"inbox/wed.csv": TUESDAY.replace("06-04", "06-05"), "inbox/page.csv": "<html>\n"})
    (failure,), found = await run(path, download, when=wednesday)
    assert failure.startswith("page.csv: ") and len(found) == 4
    (path / "inbox/page.csv").unlink()
    assert (await run(path, download, when=wednesday))[0] == []
    assert (await run(path, download, when=berlin(6, "18:30")))[0] == ["there is no new file in inbox"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('url = "ftp://127.0.0.1/a"', ":2: this is not a URL"),
        ('url = "http://127.0.0.1/{symbol}"', ":2: the url has an unknown {symbol}"),
        ('url = "http://127.0.0.1/"\nfolder = "in"', "either a url or a folder"),
        ('folder = "in"\ntime = "evening"', ":3: time is not a time of day"),
        ('folder = "in"\nsymbols = ["A"]', ":3: symbols is for a url with"),
        ('folder = "in"\nadjusted = "split"', ":3: .*Did you mean 'splits'"),
        ('preset = "ebc"', ":2: unknown preset 'ebc'. Did you mean 'ecb'"),
        ('fodler = "in"', ":2: unknown key .*Did you mean 'folder'"),
    ],
)
def test_bad_settings(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        WorkspaceData.open(example(tmp_path, {"tickdex.toml": settings(text)}))


@pytest.mark.slow
def test_the_command(tmp_path):
    path = example(tmp_path)
    assert "nothing is fetched" in tickdex("fetch", path).stderr
    with vendor(lambda _: TUESDAY) as server:
        write(path, {"tickdex.toml": settings(f'name = "closes"\nurl = "{server.url}"')})
        assert "is stale" in tickdex("fetch", path, "--clock", berlin(5, "19:00"), expect=1).stderr
        assert "The download closes wrote" in tickdex("fetch", path, "--clock", berlin(4, "19:00")).stdout


def test_single_brackets_are_explained(tmp_path):
    with pytest.raises(InputError, match=re.escape("head each with [[downloads]]")):
        WorkspaceData.open(example(tmp_path, {"tickdex.toml": '[downloads]\nfolder = "in"'}))


async def test_a_file_of_another_instrument_is_refused(tmp_path):
    with vendor(lambda path: "Symbol,Date,Close\nB,2024-06-04,41") as server:
        (failure,), found = await run(example(tmp_path), f'url = "{server.url}/{{id}}"')
    assert failure.startswith("A: the file is of B, and not of A")
    assert found == {("B", 4): 41}


async def test_a_file_with_no_dates_is_not_told_of_an_option(tmp_path):
    with vendor(lambda path: "Symbol,Close\nB,41") as server:
        (failure,), _ = await run(example(tmp_path), f'url = "{server.url}/day.csv"')
    assert failure.endswith("give the day with {date} in a url.")
