import asyncio
import gc
import weakref

from stream_adapters.programs.live import garbage


class Cycle:
    def __init__(self):
        self.itself = self


def test_young_and_old_cycles_are_freed_and_pythons_schedule_returns(monkeypatch):
    monkeypatch.setattr(garbage, "YOUNG_EVERY_S", 0.001)
    monkeypatch.setattr(garbage, "FULL_SHARE", 0.1)

    async def freed(reference):
        async with asyncio.timeout(60):
            while reference():  # noqa: ASYNC110
                await asyncio.sleep(0.001)

    async def run():
        collecting = asyncio.create_task(garbage.collect_garbage())
        await asyncio.sleep(0)
        assert not gc.isenabled()
        kept = [Cycle()]
        await freed(weakref.ref(Cycle()))
        await freed(weakref.ref(kept.pop()))
        collecting.cancel()

    try:
        asyncio.run(run())
    finally:
        gc.unfreeze()
    assert gc.isenabled()
