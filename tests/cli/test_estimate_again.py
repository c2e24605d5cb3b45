"""`estimate --out` into a folder that it wrote before undoes no edit that was made there."""

import shutil
from pathlib import Path

import pytest

from tests.campaign_sheets import write_folder
from tests.support import ROOT

SHEET = "advertiser,type,cpm,budget\nacme,a,10,5\n"
RECEIPT = Path("next/.estimate.json")


@pytest.fixture
def estimate(run_main, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_folder(Path("site"), campaigns_csv=SHEET)
    Path("log.csv").write_text("type\na\na\n")

    def run(*options):
        return run_main("estimate", "site", "log.csv", "--out", "next", *options)

    assert run().returncode == 0
    return run


def contents():
    return {path.name: path.read_bytes() for path in Path("next").iterdir()}


def edit_sheet(folder, price=12):
    Path(folder, "campaigns.csv").write_text(SHEET.replace("10", str(price)))


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("campaigns.csv", SHEET + "bank,a,9,1\n"),
        ("market.toml", 'name = "site"\ndedupe = "1h"\n'),
        ("advertisers.csv", "advertiser,capacity\nacme,3\n"),
    ],
)
def test_an_edit_to_the_copy_stops_the_command_until_it_is_forced(estimate, name, text):
    Path("next", name).write_text(text)
    before, result = contents(), estimate()
    assert (result.returncode, contents()) == (2, before)
    assert name in result.stderr and "--force" in result.stderr
    assert estimate("--force").returncode == 0
    assert Path("next/campaigns.csv").read_text() == SHEET
    assert estimate().returncode == 0


def test_a_workbook_is_not_hidden_behind_a_new_sheet(estimate):
    Path("next/campaigns.xlsx").write_text("saved by a spreadsheet")
    assert estimate().returncode == 0  # the CSV was in use already
    Path("next/campaigns.csv").unlink()
    RECEIPT.unlink()
    assert "campaigns.xlsx" in estimate().stderr


def test_a_file_that_was_deleted_is_an_edit(estimate):
    write_folder(Path("site"), advertisers_csv="advertiser,capacity\nacme,3\n")
    assert estimate().returncode == 0
    Path("next/advertisers.csv").unlink()
    assert "advertisers.csv" in estimate().stderr


def test_an_edit_to_the_source_reaches_a_copy_whose_sheet_is_as_it_was(estimate):
    for price in 12, 13:
        edit_sheet("site", price)
        Path("next/types.csv").write_text("type,rate\na,99\n")
        assert estimate().returncode == 0
        assert f",{price}," in Path("next/campaigns.csv").read_text()


def test_an_edit_that_was_made_in_both_is_not_undone(estimate):
    edit_sheet("next")
    edit_sheet("site")
    assert estimate().returncode == 0


@pytest.mark.parametrize("receipt", [None, b"", b"\xff", b'{"version":1,"sha256":[]}', b"[" * 9999])
def test_with_no_receipt_any_difference_is_doubt(estimate, receipt):
    def spoil():
        RECEIPT.unlink() if receipt is None else RECEIPT.write_bytes(receipt)

    spoil()
    assert estimate().returncode == 0
    spoil()
    edit_sheet("site")
    assert estimate().returncode == 2


def test_a_receipt_of_the_first_format_still_vouches(estimate):
    shutil.copy(ROOT / "tests/formats/estimate-receipt-v1.json", RECEIPT)
    edit_sheet("site")
    assert estimate().returncode == 0
