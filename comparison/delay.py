"""Passes TCP on with a delay: `python -m comparison.delay SECONDS FROM_HOST:TO_HOST:PORT...`."""

import asyncio
import sys
from contextlib import suppress
from functools import partial

CHUNKS_MAX = 1024


async def carry(reader: asyncio.StreamReader, writer: asyncio.StreamWriter, delay: float) -> None:
    clock = asyncio.get_running_loop().time
    line: asyncio.Queue[tuple[float, bytes]] = asyncio.Queue(CHUNKS_MAX)

    async def take() -> None:
        with suppress(OSError):
            while chunk := await reader.read(1 << 16):
                await line.put((clock() + delay, chunk))
        await line.put((clock() + delay, b""))

    taking = asyncio.create_task(take())
    with suppress(OSError):
        while (item := await line.get())[1]:
            await asyncio.sleep(item[0] - clock())
            writer.write(item[1])
            await writer.drain()
    taking.cancel()
    writer.close()


async def relay(
    host: str, port: int, delay: float, reader: asyncio.StreamReader, writer: asyncio.StreamWriter
) -> None:
    try:
        far_reader, far_writer = await asyncio.open_connection(host, port)
    except OSError:
        return writer.close()
    await asyncio.gather(carry(reader, far_writer, delay), carry(far_reader, writer, delay))


async def main(delay: float, routes: list[str]) -> None:
    for near, far, port in (route.split(":") for route in routes):
        await asyncio.start_server(partial(relay, far, int(port), delay), near, int(port))
    await asyncio.Event().wait()


if __name__ == "__main__":
    with suppress(KeyboardInterrupt):
        asyncio.run(main(float(sys.argv[1]), sys.argv[2:]))
