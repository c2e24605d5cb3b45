"""A month of ordinary operations on real Kafka: `python -m tests.month.month --seed 7`."""

import io
import shutil
import tempfile
import time
from contextlib import redirect_stdout
from dataclasses import dataclass
from datetime import timedelta
from pathlib import Path

import click

from stream_matcher.local import Broker
from tests.month.audit import Books, violations
from tests.month.bound import best_value, best_value_without_foresight
from tests.month.operations import live_through
from tests.month.story import BOOKED, DOUBLING, tell
from tests.service.harness import Site

LEAST_RATIO = 0.98
MOST_FORECAST_ERROR = 0.15


@dataclass
class Month:
    shifts: list
    books: Books
    forecasts: dict

    @classmethod
    def run(cls, shifts, broker, folder, *, is_hasty):
        with Site(broker, folder, partitions=1) as site:
            seen = live_through(shifts, site, folder, is_hasty)
        books = Books.read(broker, site.prefix, seen.billing, seen.status)
        return cls(shifts, books, seen.forecasts)

    @property
    def value(self):
        return float(sum(match.value for match in self.books.matches))

    def forecast_error(self, days_after_doubling):
        """Of the plan from that morning, against that day's traffic."""
        day = DOUBLING + timedelta(days=days_after_doubling)
        traffic = sum(len(shift.impressions) for shift in self.shifts if shift.day == day)
        return self.forecasts[day] / traffic - 1


@click.command(context_settings={"show_default": True})
@click.option("--seed", default=1, help="Fixes the sheets and the traffic.")
@click.option("--booked", default=BOOKED, help="All campaigns' demand, over the first traffic.")
@click.option("--offers", is_flag=True, help="Some campaigns make offers, with late outcomes.")
@click.option("--hasty", is_flag=True, help="Plan with less effort, as `make test` does.")
def main(seed, booked, offers, hasty):
    """Live through a month and print its figures. It exits with 1 if one falls short."""
    folder, started_s = Path(tempfile.mkdtemp(prefix="month-")), time.monotonic()
    click.echo(f"Logs are in {folder}, and stay there if the run fails.")
    with Broker() as broker, redirect_stdout(io.StringIO()):  # a site prints its workers' logs
        shifts = tell(seed, booked, has_offers=offers)
        month = Month.run(shifts, broker.address, folder, is_hasty=hasty)
    books, best = month.books, best_value(month.shifts)
    wrong, errors = list(violations(month.shifts, books)), list(map(month.forecast_error, range(4)))
    unwarned = best_value_without_foresight(month.shifts)
    refused = sum(each.reason == "no_capacity" for each in books.settlements)
    for line in (
        f"Seed {seed}, in {time.monotonic() - started_s:.0f} s",
        f"{len(books.decisions):,} impressions, {len(books.matches):,} matches, "
        f"{len(books.settlements):,} offers, of which {refused} succeeded and found no room",
        f"{len(books.billing.rows)} rows of billing, and {len(wrong)} violations",
        *wrong[:10],
        f"A value of {month.value:.2f}, which is {month.value / best:.4f} of the LP's {best:.2f}",
        f"An LP that does not foresee the doubling earns {unwarned / best:.4f} of that",
        f"The forecast's error, from the doubling on: {', '.join(f'{e:+.1%}' for e in errors)}",
    ):
        click.echo(line)
    if wrong or month.value < LEAST_RATIO * best or abs(errors[2]) > MOST_FORECAST_ERROR:
        raise SystemExit(1)
    shutil.rmtree(folder)


if __name__ == "__main__":
    main()
