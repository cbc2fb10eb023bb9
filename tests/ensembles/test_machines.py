"""Several devices, several processes, and processes that die."""

import re
import socket
import subprocess
import sys
import time

import jax
import pytest

import jaxfit
from jaxfit.ensembles import workers
from jaxfit.ensembles.collection import load_ensemble
from jaxfit.ensembles.refit import Refitter
from jaxfit.ensembles.run import ensemble
from jaxfit.losses.shooting import batched

LOOPBACK = "127.0.0.1"
ON_TWO_DEVICES = """
import sys, jax, jaxfit
from jaxfit.ensembles.run import ensemble
from jaxfit.losses.shooting import batched

real, used = batched.batch_step, set()

def watched(*system):
    def step(goal, walk):
        walk = real(*system)(goal, walk)
        used.update((s.device.id, len(s.data)) for s in walk.trial.addressable_shards)
        return walk
    return step

batched.batch_step = watched
ensemble(jaxfit.read(sys.argv[1]), sys.argv[2], noise=0.3, draws=5, out=sys.argv[3])
print(sorted(used))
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


def test_two_devices_share_a_batch_and_agree_with_one(draws, files, compile_cache, tmp_path):
    environment = compile_cache | {"JAX_NUM_CPU_DEVICES": "2", "JAX_PLATFORMS": "cpu"}
    command = [sys.executable, "-c", ON_TWO_DEVICES, *files, tmp_path]
    run = subprocess.run(command, env=environment, capture_output=True, text=True, check=False)
    assert run.stdout.strip() == "[(0, 3), (1, 3)]", run.stderr
    assert load_ensemble(tmp_path).values == pytest.approx(draws.values[:5], rel=1e-6)


def test_the_fitting_step_lowers_for_cuda_with_no_host_callback(draws, monkeypatch):
    refitter = Refitter(draws.base, draws.variation)
    loss = refitter.typical
    # Three pages, so that nothing traced for the CPU is reused.
    member = batched.goal_of(loss, 0 * loss.start(), 1e-4, 10, 3), batched.walk_from(loss.start())
    shapes = jax.tree.map(lambda one: jax.ShapeDtypeStruct((8, *one.shape), one.dtype), member)
    step = batched.batch_step(loss.equations, loss.signals, tuple(jax.local_devices()[:1]))
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    text = jax.export.export(step, platforms=["cuda"])(*shapes).mlir_module()
    text = re.sub(r"(?m)^#loc.*", "", text)
    targets = set(re.findall(r"custom_call @(\w+)", text))
    assert targets
    assert all(target.startswith("cu") for target in targets), targets
    assert not re.search(r"callback|stablehlo\.(send|recv|infeed|outfeed)|xla_cpu_", text)


def test_batches_are_sized_to_memory(draws):
    loss = Refitter(draws.base, draws.variation).typical
    short, long = (batched.goal_of(loss, loss.start(), 1e-4, 10, pages) for pages in (1, 20))
    sizes = [batched.members_that_fit(loss.equations, short, memory) for memory in (1, 2e8, 4e8)]
    assert sizes[0] == 1
    assert sizes[2] == pytest.approx(2 * sizes[1], abs=1)
    assert batched.members_that_fit(loss.equations, long, 4e8) < sizes[2] / 5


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
