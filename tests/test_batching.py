"""Threads whose calls are gathered under `vmap`."""

import threading

import pytest

from jaxfit import _batching
from jaxfit._batching import map_members, together


def halved(number):
    return number / 2


def halvings(number):
    count = 0
    while number > 1:
        number, count = together(halved, (), number), count + 1
    return count


def test_members_of_unequal_length_share_their_calls(monkeypatch):
    real, calls = _batching.vectorized, []
    monkeypatch.setattr(_batching, "vectorized", lambda *key: calls.append(key) or real(*key))
    assert map_members(halvings, [8.0, 1.0, 32.0, 2.0], lanes=4) == [3, 0, 5, 1]
    assert len(calls) == 5


def test_members_may_start_members_and_outnumber_the_lanes():
    def family(size):
        return map_members(halvings, [2.0**power for power in range(size)])

    assert map_members(family, [3, 0, 5], lanes=2) == [[0, 1, 2], [], [0, 1, 2, 3, 4]]


def test_a_members_error_reaches_the_caller():
    with pytest.raises(ZeroDivisionError):
        map_members(lambda number: 1 / halvings(number), [4.0, 1.0], lanes=2)


def test_an_interrupt_ends_every_member():
    checks, ended = iter(range(3)), threading.Semaphore(0)

    def endless(number):
        try:
            while True:
                together(halved, (), number)
        finally:
            ended.release()

    def interrupt():
        if next(checks, None) is None:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        map_members(endless, [1.0, 2.0], 2, interrupt)
    assert ended.acquire(timeout=60)
    assert ended.acquire(timeout=60)
