"""What the worker relies on in Faust."""

import asyncio

import faust
import pytest
from aiohttp import ClientSession

from stream_matcher.local import free_port
from stream_matcher.service.faust_app import Agent, FaustApp
from stream_matcher.service.settings import WorkerSettings


def test_an_app_runs_agents_a_table_and_pages_without_faust_s_transport(tmp_path):
    async def run():
        port = free_port()
        app = FaustApp("test", 1, WorkerSettings(port=port), tmp_path)
        invert = Agent(app._app, "invert", lambda number: 1 / number)
        app.add_probe("/readyz", lambda: list(app.table))
        await app.start()
        try:
            assert await invert.ask(4) == 0.25
            with pytest.raises(ZeroDivisionError):
                await invert.ask(0)
            assert await invert.ask(2) == 0.5

            app.table["news"] = "state"
            table = app._app.tables["markets"]
            assert isinstance(table, faust.Table)
            assert table["news"] == "state"

            async with ClientSession(f"http://127.0.0.1:{port}") as http:
                probe = await http.get("/readyz")
                assert (probe.status, await probe.text()) == (503, "news\n")
                assert (await http.get("/table/markets/")).status == 404
        finally:
            await app.stop()

    asyncio.run(run())
