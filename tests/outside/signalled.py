"""A program that holds 60 of `a`, for tests to send signals to. It waits for a line before it ends the hold.

Usage: signalled.py PLAYER TIMEOUT sync|async settle|leave|raise
"""

import asyncio
import signal
import sys

import tallyline

player, timeout, client_kind, ending = sys.argv[1:]


def pause():
    print("held", flush=True)
    sys.stdin.readline()
    if ending == "raise":
        raise KeyError


def run():
    with tallyline.Client(player, timeout=float(timeout)) as client, client.reserve("a", 60) as hold:
        pause()
        if ending == "settle":
            hold.settle(20)


async def run_async():
    async with tallyline.AsyncClient(player, timeout=float(timeout)) as client, client.reserve("a", 60) as hold:
        pause()
        if ending == "settle":
            await hold.settle(20)


def time_out(*_):
    raise RuntimeError("the job's time is up")


# A process that a shell started in the background inherits an ignored SIGINT.
signal.signal(signal.SIGINT, signal.default_int_handler)
signal.signal(signal.SIGTERM, lambda *_: sys.exit(43))
signal.signal(signal.SIGALRM, time_out)
run() if client_kind == "sync" else asyncio.run(run_async())
