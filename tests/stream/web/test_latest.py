"""A page does not wait for slow work."""

import asyncio

from qarma.core import QarmaError
from qarma.stream.web.latest import Latest


def test_slow_work_goes_on_once_and_a_failure_is_not_hidden_by_an_old_result():
    async def check():
        latest, answers, runs = Latest(), asyncio.Queue(), []

        async def work():
            runs.append(None)
            if (answer := await answers.get()) is None:
                raise QarmaError("a shard is away")
            return answer

        async def wait_for_result(stamp, expected):
            answers.put_nowait(expected)
            while await latest.get("key", work, stamp) != expected:
                await asyncio.sleep(0.01)

        assert [await latest.get("key", work, 1) for _ in range(3)] == [None] * 3
        await wait_for_result(1, "first")
        assert (await latest.get("key", work, 1), len(runs)) == ("first", 1)
        assert await latest.get("key", work, 2) == "first"
        await wait_for_result(2, "second")
        await wait_for_result(3, None)
        assert len(runs) == 3

    asyncio.run(asyncio.wait_for(check(), 60))
