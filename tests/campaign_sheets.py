"""Markets that are written as a user would: a sheet of campaigns in a folder."""

import tempfile
from pathlib import Path

from stream_matcher import Market

SHEET = """\
advertiser,country,device,cpm,budget,total_capacity,total_budget,start,end
air,US|CA,,12,,,1.10,2026-03-27,2026-03-31
air,NA,mobile,20,,,,,
bank,!US,desktop,9,0.1,,,,
shoes,,mobile,6,,50,,2026-03-28T15:00:00Z,2026-03-30
house,,,0.5,0.02,,,2026-03-29,
"""
SETTINGS = 'period = "1d"\ntimezone = "Europe/Berlin"\nattributes = ["country", "device"]\n'
RATES = "type,rate\nUS/mobile,60\nUS/desktop,20\nDE/desktop,30\nNA/mobile,10\n"


def write_folder(folder, **files):
    """`campaigns_csv` is the file `campaigns.csv`."""
    folder.mkdir(exist_ok=True)
    for name, text in files.items():
        (folder / name.replace("_", ".")).write_text(text, encoding="utf-8")
    return folder


def sheet_market(sheet=SHEET, settings=SETTINGS, rates=RATES, name="site"):
    with tempfile.TemporaryDirectory() as scratch:
        files = {"campaigns_csv": sheet, "market_toml": settings}
        files |= {"types_csv": rates} if rates else {}
        return Market.read(write_folder(Path(scratch) / name, **files))
