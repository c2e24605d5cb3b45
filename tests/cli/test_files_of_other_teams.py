"""Logs and markets as other tools export them, through the command line."""

import json
import logging
from datetime import datetime

import pytest
from click.testing import CliRunner

from stream_matcher import InputError
from stream_matcher.cli.main import cli


@pytest.fixture
def run(tmp_path, monkeypatch, caplog):
    """Runs a command beside the given files. Returns its JSON, with its warnings as `log`."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments, **files):
        for name, content in files.items():
            path = tmp_path / name.replace("__", "/").replace("_", ".")
            path.parent.mkdir(exist_ok=True)
            path.write_bytes(content if isinstance(content, bytes) else content.encode())
        caplog.clear()
        with caplog.at_level(logging.WARNING):
            result = CliRunner().invoke(cli, [*arguments, "--json"], catch_exceptions=False)
        assert result.exit_code == 0, result.output
        return json.loads(result.stdout) | {"log": caplog.text}

    return run


DAILY = {
    "shop__edges_csv": "advertiser,type,weight\nacme,x,3\nacme,y,3\n",
    "shop__advertisers_csv": "advertiser,capacity\nacme,2\n",
    "shop__market_toml": 'period = "1d"\n',
}
TWO_DAYS = ["2025-07-04T00:00:00Z", "2025-07-05T00:00:00Z"]


@pytest.mark.parametrize(
    ("log", "options"),
    [
        ("hr,type\n2025070409,x\n2025070423,y\n2025070500,x\n", "--column time=hr"),
        ("".join(f'{{"type":"x","time":{day}}}\n' for day in (20250704, 20250704, 20250705)), ""),
        ("dt,type\n20250704.0,x\n20250704.0,x\n20250705.0,y\n", "--column time=dt"),
        ("h,type\n25070401,x\n25070413,y\n25070501,x\n", "--column time=h --dates %y%m%d%H"),
        ("D,H,type\n2025-07-04,3,x\n2025-07-04,23,x\n2025-07-05,0,y\n", "--column time=D+H"),
        (
            "time,type\n2025-07-04 02:00:00.000 Europe/Paris,x\n"
            "2025-07-05 01:59:59.000 Europe/Paris,x\n2025-07-05 02:00:00.000 Europe/Paris,y\n",
            "",
        ),
        (
            "a\t20250704000104008\t7\tx\nb\t20250704100104008\t7\tx\nc\t20250705120104999\t7\ty\n",
            "--no-header --column time=2 --column type=4",
        ),
        ("time^type\n2025-07-04^x\n2025-07-04^y\n2025-07-05^x\n", ""),
        (
            "".join(
                f'{{"at":{at},"imp":[{{"slot":"x"}}]}}\n'
                for at in (1751587200, 1751587201, 1751673600)
            ),
            "--column type=imp.0.slot --column time=at",
        ),
        ("time,type,n\n2025-07-04,x,2\n2025-07-05,y,1\n2025-07-05,x,0\n", "--column count=n"),
    ],
)
def test_a_log_gives_two_impressions_on_one_day_and_one_on_the_next(run, log, options):
    result = run("replay", "shop", "log", "--policy", "greedy", *options.split(), log=log, **DAILY)
    assert [(p["period"], p["value"]) for p in result["by_period"]] == list(
        zip(TWO_DAYS, [6, 3], strict=True)
    )


def test_ten_digits_that_fit_two_forms_name_the_option(run):
    log = "time,type\n2025070409,x\n"
    assert "--dates epoch" in run("replay", "shop", "log", "--policy=sm", log=log, **DAILY)["log"]


def test_a_list_of_types_needs_no_header(run):
    files = {"m_csv": "advertiser,type\nacme,green tea\n", "log": "green tea\nmilk, 1l\nsoap\n"}
    result = run("replay", "m.csv", "log", "--no-header", "--policy=greedy", **files)
    assert (result["impressions"], result["matched"]) == (3, 1)


def test_a_markdown_fence_is_named(run):
    with pytest.raises(InputError, match="Markdown"):
        run("replay", "shop", "log", "--policy=sm", log='```json\n{"type": "x"}\n```\n', **DAILY)


def test_a_report_s_counts_are_named_and_then_used(run):
    report = 'Day,Unit,Ad impressions\n2025-07-04,x,"2,000"\n2025-07-05,x,"3,000"\n2025-07-05,y,8\n'
    command = "estimate", "shop", "report", "--out=out", "--column=time=Day", "--column=type=Unit"
    assert '--column "count=Ad impressions"' in run(*command, report=report, **DAILY)["log"]
    assert run(*command, "--column=count=Ad impressions")["rate"] == 2504


def plan(run, *options, **files):
    return run("plan", "m", "--policy=sm", *options, **files)


def test_one_sheet_is_a_whole_market(run):
    sheet = "advertiser,type,weight,capacity,rate\nu,x,3,40,100\nu,y,1,,10\nv,x,2,70,100\n"
    assert plan(run, m=sheet)["lp_value"] == pytest.approx(30 * 3 + 10 * 1 + 70 * 2)


def test_a_column_that_may_be_the_limit_is_named(run):
    files = {"m__edges_csv": "advertiser,type\nu,x\n", "m__advertisers_csv": "advertiser,Aim\nu,9"}
    log = plan(run, **files)["log"]
    assert "advertisers.csv gives no limit" in log
    assert "'Aim'" in log


def test_a_share_is_no_capacity_and_unlimited_is_no_limit(run):
    files = {"m__edges_csv": "advertiser,type,rate\nu,x,5000\n"}
    with pytest.raises(InputError, match=r"advertisers.csv, line 2: .*'100%'"):
        plan(run, m__advertisers_csv="advertiser,capacity\nu,100%\n", **files)
    result = plan(run, m__advertisers_csv="advertiser,capacity\nu,Unlimited\n")
    assert result["lp_value"] == pytest.approx(5000)


def test_rows_of_totals_are_named(run):
    report = "Site report\nCampaign\tSite\tAvg. CPC\nFall\tx\t0.5\nTotal: Search\t --\t0.5\n"
    columns = "advertiser=Campaign", "type=Site", "weight=Avg. CPC"
    result = plan(run, *(f"--column={c}" for c in columns), m=report.encode("utf-16"))
    assert "'Total: Search'" in result["log"]


def test_a_click_rate_may_be_in_per_cent(run):
    sheet, column = "advertiser,type,CTR\nu,x,0.6\n", "--column=probability=CTR"
    assert "--percent" in plan(run, column, m=sheet)["log"]
    result = plan(run, column, "--percent")
    assert (result["lp_value"], result["log"]) == (pytest.approx(0.006), "")


def test_ids_that_a_spreadsheet_rounded_are_named(run):
    assert "'3.40077E+16'" in plan(run, m="advertiser,type\n3.40077E+16,x\n")["log"]


def test_a_column_with_no_name_is_given_by_position(run):
    sheet = " ,Query,Bid\n0,tea,0.5\n1,milk,0.25\n"
    columns = "--column=advertiser=1", "--column=type=Query", "--column=weight=Bid"
    assert plan(run, *columns, m=sheet)["lp_value"] == pytest.approx(0.75)


def test_another_format_of_graphs_is_named(run):
    with pytest.raises(InputError, match=r"MatrixMarket.*advertiser,type"):
        plan(run, m="%%MatrixMarket matrix coordinate real general\n2 2 1\n1 2 0.5\n")


def test_a_workbook_holds_a_market_and_its_log(run, tmp_path):
    from openpyxl import Workbook

    book = Workbook()
    sheets = {
        "Edges": [["Spring campaigns"], [], ["Advertiser", "Type", "Weight"], [7, "x", 2.5]],
        "Advertisers": [["advertiser", "capacity"], [7, 2]],
        "Log": [["time", "type"], *([datetime(2025, 7, day, 9), "x"] for day in (4, 4, 4, 5))],
    }
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    (tmp_path / "m").mkdir()
    book.save(tmp_path / "m/market.xlsx")
    command = "replay", "m", "m/market.xlsx", "--policy=greedy"
    result = run(*command, m__market_toml='period = "1d"')
    assert [period["value"] for period in result["by_period"]] == [5, 2.5]


def test_a_parquet_log_with_nested_fields(run, tmp_path):
    import pyarrow as pa
    import pyarrow.parquet as pq

    times = [datetime(2025, 7, day, 9) for day in (4, 4, 5)]
    pq.write_table(pa.table({"time": times, "slot": [{"name": "x"}] * 3}), tmp_path / "log")
    result = run("replay", "shop", "log", "--policy=greedy", "--column=type=slot.name", **DAILY)
    assert [period["period"] for period in result["by_period"]] == TWO_DAYS


def test_a_small_file_that_unpacks_to_a_huge_one_is_refused(run, tmp_path):
    import zipfile

    import pyarrow as pa
    import pyarrow.parquet as pq
    from openpyxl import Workbook

    pq.write_table(pa.table({"type": ["x" * 40_000_000]}), tmp_path / "parquet", compression="zstd")
    Workbook().save(tmp_path / "workbook")
    with zipfile.ZipFile(tmp_path / "workbook", "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/sharedStrings2.xml", b" " * 40_000_000)
    for log in "parquet", "workbook":
        with pytest.raises(InputError, match="unpack"):
            run("replay", "shop", log, "--policy=greedy", **DAILY)


@pytest.mark.parametrize("column", ["tpye=slot", "count"])
def test_a_mistyped_column_option_is_refused_beside_a_stored_plan(run, column):
    run(
        "plan",
        "edges.csv",
        "--out",
        "a.plan",
        edges_csv="advertiser,type\na,t\n",
        log_csv="type\nt\n",
    )
    result = CliRunner().invoke(cli, ["replay", "a.plan", "log.csv", "--column", column])
    assert "is not FIELD=NAME" in f"{result.output}{result.exception}"
