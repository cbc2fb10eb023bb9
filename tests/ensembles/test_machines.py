"""Several devices, several processes, and processes that die."""

import re
import socket
import subprocess
import sys
import time

import jax
import numpy as np
import pytest
from scipy.spatial.distance import pdist

import jaxfit
from jaxfit._batching import map_members, vectorized
from jaxfit.ensembles import workers
from jaxfit.ensembles.collection import load_ensemble
from jaxfit.ensembles.member_errors import variances
from jaxfit.ensembles.plan import members_that_fit
from jaxfit.ensembles.refit import Refitter
from jaxfit.ensembles.run import ensemble
from jaxfit.optimize.loop import walk_from, whole_step

LOOPBACK = "127.0.0.1"
ON_TWO_DEVICES = """
import sys, jax, jaxfit
from jaxfit import _batching

real, used = _batching.vectorized, set()

def watched(*key):
    def call(*stacks):
        answers = real(*key)(*stacks)
        shards = jax.tree.leaves(answers)[0].addressable_shards
        used.update((key[0].__name__, one.device.id, len(one.data)) for one in shards)
        return answers
    return call

_batching.vectorized = watched
recording, model, out = jaxfit.read(sys.argv[1]), *sys.argv[2:]
jaxfit.ensemble(recording, model, noise=0.3, draws=5, out=out + "/draws")
jaxfit.ensemble(recording, model, starts=64, method="shooting", out=out + "/starts")
print(*sorted(used), sep="\\n")
"""


def test_a_killed_run_resumes_without_redoing_members(draws, files, compile_cache, tmp_path):
    flags = ["--model", files[1], "--noise", "0.3", "--draws", "60", "--out", tmp_path]
    command = [sys.executable, "-m", "jaxfit", "ensemble", files[0], *flags]
    with subprocess.Popen(command, env=compile_cache, stderr=subprocess.DEVNULL) as process:
        while process.poll() is None and len(list(tmp_path.glob("members/0*.json"))) < 4:
            time.sleep(0.005)
        process.kill()
    saved = [*tmp_path.glob("members/0*.json"), tmp_path / "result.json"]
    stamps = [path.stat().st_mtime_ns for path in saved]
    assert 4 < len(saved) < 60
    resumed = ensemble(jaxfit.read(files[0]), files[1], noise=0.3, draws=60, out=tmp_path)
    assert [path.stat().st_mtime_ns for path in saved] == stamps
    assert resumed.values == pytest.approx(draws.values, rel=1e-6)


@pytest.mark.slow
def test_two_devices_share_batches_and_agree_with_members_run_singly(
    draws, cell, clean, files, compile_cache, tmp_path
):
    environment = compile_cache | {"JAX_NUM_CPU_DEVICES": "2", "JAX_PLATFORMS": "cpu"}
    command = [sys.executable, "-c", ON_TWO_DEVICES, *files, tmp_path]
    run = subprocess.run(command, env=environment, capture_output=True, text=True, check=False)
    assert run.returncode == 0, run.stderr
    # The base fit's four starts, the five draws with their errors, and the 64 whole fits.
    shares = (("whole_step", 2), ("whole_step", 3), ("variances", 3), ("whole_step", 32))
    expected = {str((call, device, lanes)) for call, lanes in shares for device in (0, 1)}
    assert expected <= set(run.stdout.splitlines())
    batched = load_ensemble(tmp_path / "draws")
    assert batched.values == pytest.approx(draws.values[:5], rel=1e-6)
    assert batched.stderr == pytest.approx(draws.stderr[:5], rel=1e-5)
    singly = ensemble(clean, cell, starts=64, method="shooting")
    assert len(singly.converged) == 64
    assert load_ensemble(tmp_path / "starts").values == pytest.approx(singly.values, rel=1e-6)


def test_each_of_64_starts_takes_its_own_steps_in_a_batch(draws):
    loss = Refitter(draws.base, draws.variation).typical
    starts = np.random.default_rng(0).uniform(0.1, 0.9, (64, len(loss.start())))

    def descend(start):
        return jaxfit.minimize(loss, start, steps=3).point

    singly = np.array([descend(start) for start in starts])
    # They are still far apart, so no start can pass for another.
    assert pdist(singly).min() > 0.01
    np.testing.assert_allclose(map_members(descend, starts, lanes=64), singly, atol=1e-8)


def test_a_batch_lowers_for_cuda_with_no_host_callback(draws, monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    # What was traced for the CPU holds its fused loops.
    jax.clear_caches()
    loss = Refitter(draws.base, draws.variation).typical
    optimizer, device = jaxfit.gauss_newton(), tuple(jax.local_devices()[:1])
    calls = [
        (whole_step, (optimizer.update,), loss.arrays, walk_from(optimizer, loss.start(), 0, 1e-4)),
        (variances, (), loss.arrays, loss.start(), np.float64(1), np.ones((1, 100))),
    ]
    for function, static, *trees in calls:
        stacks = jax.tree.map(lambda one: np.stack([one] * 64), trees)
        lowered = (
            vectorized(function, static, device).trace(*stacks).lower(lowering_platforms=("cuda",))
        )
        text = lowered.as_text()
        targets = set(re.findall(r"custom_call @(\w+)", text))
        assert targets
        assert all(target.startswith("cu") for target in targets), targets
        assert not re.search(r"callback|stablehlo\.(send|recv|infeed|outfeed)|xla_cpu_", text)
    jax.clear_caches()


def test_batches_are_sized_to_memory(draws, cell):
    short = Refitter(draws.base, draws.variation).typical
    sizes = [members_that_fit(short, memory) for memory in (1, 2e8, 4e8)]
    assert sizes[0] == 1
    assert sizes[2] == pytest.approx(2 * sizes[1], abs=1)
    assert (
        members_that_fit(jaxfit.shooting_loss(cell, draws.base.recordings * 20), 4e8) < sizes[2] / 5
    )


@pytest.mark.filterwarnings("ignore::ResourceWarning")
def test_a_cluster_gives_the_serial_results_though_a_worker_is_killed(
    draws, cell, clean, compile_cache, tmp_path
):
    distributed = pytest.importorskip("distributed")
    quiet = {"dashboard": False, "dashboard_address": f"{LOOPBACK}:0"}
    flags = f"--host {LOOPBACK} --nthreads 1 --no-nanny --no-dashboard --dashboard-address"
    with (
        distributed.LocalCluster(
            n_workers=0, host=LOOPBACK, dashboard_address=None, scheduler_kwargs=quiet
        ) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        command = [sys.executable, "-m", "distributed.cli.dask_worker", cluster.scheduler_address]
        command += [*flags.split(), f"{LOOPBACK}:0", "--local-directory", tmp_path, "--name"]
        processes = {
            name: subprocess.Popen([*command, name], env=compile_cache, stderr=subprocess.DEVNULL)
            for name in ("doomed", "spared")
        }
        lost = []

        def kill_a_busy_worker(progress):
            if progress.stage == "members" and progress.done >= 3 and not lost:
                workers = {one.name: one for one in cluster.scheduler.workers.values()}
                lost.extend(list(workers["doomed"].processing))
                if lost:
                    processes["doomed"].kill()

        try:
            client.wait_for_workers(2, timeout=300)
            found = ensemble(
                clean,
                cell,
                noise=0.3,
                draws=24,
                scheduler=cluster.scheduler_address,
                on_progress=kill_a_busy_worker,
            )
            assert lost
            assert len(client.nthreads()) == 1
        finally:
            for process in processes.values():
                process.kill()
                process.wait()
    assert found.values == pytest.approx(draws.values[:24], rel=1e-9)


@pytest.mark.filterwarnings("ignore::ResourceWarning")
def test_a_scheduler_that_does_not_answer_is_reported(cell, clean, monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr(workers, "_CONNECT_SECONDS", 0.3)
    with socket.socket() as deaf:
        deaf.bind((LOOPBACK, 0))
        address = f"tcp://{LOOPBACK}:{deaf.getsockname()[1]}"
        with pytest.raises(jaxfit.InputError, match="Cannot reach a Dask scheduler"):
            ensemble(clean, cell, starts=2, scheduler=address)
