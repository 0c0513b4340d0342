"""A page does not wait for slow work."""

import asyncio

from qarma.core import QarmaError
from qarma.stream.web.latest import Latest


def test_slow_work_goes_on_once_and_a_failure_is_not_hidden_by_an_old_result():
    async def check():
        latest, answers = Latest(), asyncio.Queue()

        async def work():
            if (answer := await answers.get()) is None:
                raise QarmaError("a shard is away")
            return answer

        async def get(stamp, patience):
            return await latest.get("key", work, patience, stamp, rests=False)

        assert [await get(1, 0), await get(1, 0)] == [None, None]
        answers.put_nowait("first")
        assert [await get(1, 60), await get(1, 60), await get(2, 0)] == ["first"] * 3
        answers.put_nowait("second")
        assert await get(2, 60) == "second"
        answers.put_nowait(None)
        assert await get(3, 60) is None

    asyncio.run(check())
