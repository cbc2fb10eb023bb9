"""When an estimator first had a good trace, and when the right parameters.

A trial has a process of its own. Its clock starts as the suite is loaded.
"""

import time

_BEGAN = time.perf_counter()
_bests = []


def note(rmse, values):
    """The estimator's best answer so far."""
    _bests.append((time.perf_counter() - _BEGAN, rmse, values))


def finishing(estimator):
    """The estimator, with the time of its last answer noted before that is scored."""

    def run(trial):
        answer = estimator(trial)
        note(None, None)
        return answer

    return run


def reached(truth, good_rmse, percent, result):
    """A `Case`'s `measure`. A milestone that was never reached is left out."""
    ended, *_ = _bests.pop()
    last = {name: result.model.values[name] for name in result.free}
    true, times = truth.values, {}
    for seconds, rmse, values in (*_bests, (ended, result.rmse, last)):
        if rmse <= good_rmse:
            times.setdefault("Good trace (s)", seconds)
        if all(abs(value / true[name] - 1) <= percent / 100 for name, value in values.items()):
            times.setdefault("Right parameters (s)", seconds)
    _bests.clear()
    return times
