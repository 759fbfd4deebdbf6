import asyncio

from quantinfer.service.turns import Turns


def test_an_owner_waits_for_one_of_another_s_requests_however_many_there_are():
    served = []

    async def request(turns, owner):
        async with turns.take(owner):
            served.append(owner)
            await asyncio.sleep(0)

    async def scenario():
        turns = Turns(["place"], lambda owner: 1)
        tasks = [asyncio.create_task(request(turns, owner)) for owner in "aaaaaabb"]
        await asyncio.sleep(0)
        tasks[1].cancel()
        await asyncio.wait(tasks)

    asyncio.run(scenario())
    assert "".join(served) == "ababaaa"
