import asyncio

import tallyline


async def main() -> None:
    async with tallyline.AsyncClient() as quotas:
        try:
            await quotas.acquire("api:alice")
            async with quotas.reserve(["user:alice", "team:search"], 4096) as hold:
                used = 1520  # Do the work here. An exception or a cancellation releases the hold.
                await hold.settle(used)
            print("served")
        except tallyline.ExhaustedError as error:
            print(f"429: no room in {error.refused_by}")
        except tallyline.UnavailableError as error:
            print(f"503: {error}")


asyncio.run(main())
