"""Kill parts of one sweep at seeded random moments, then audit it.

python -m benchmarks.soak [--kills 100] [--seed 0]
"""

import argparse
import random
import tempfile
import time
from collections import Counter
from pathlib import Path

import psutil

from benchmarks.tables import print_table
from tests.support.clusters import Cluster, loopback_cluster
from tests.support.faults import Victim, audit, is_alive, victim
from tests.support.servers import MlflowServer, S3Server, mlflow_server, s3_server
from tests.support.sweeps import tiny_data

# Of every 10 kills. The head and the driver take longest to replace.
TARGETS = ("head", "driver", "node", "MLflow server", "MLflow writer", *["worker"] * 3, *["S3"] * 2)
NODES = {"cpus": 0}, {"cpus": 1}, {"cpus": 1}
EPOCHS = 20


def kill(
    target: str, pick: float, sweep: Victim, cluster: Cluster, server: MlflowServer, s3: S3Server
) -> None:
    """kill -9 the target, and replace it as its operator would. `pick` chooses among several."""
    if target == "driver":
        sweep.driver.kill()
        sweep.wait()
        sweep.start()
    elif target == "head":
        cluster.nodes[0].kill()
        assert sweep.wait() != 0
        cluster.replace(*NODES)
        sweep.start()
    elif target == "S3":
        s3.kill()
        s3.start()
    elif target == "MLflow writer":

        def writers() -> list[psutil.Process]:
            children = filter(is_alive, psutil.Process(sweep.driver.pid).children())
            return [each for each in children if "sweeps.tracking.mlflow_process" in each.cmdline()]

        sweep.until(writers, "MLflow's writer")[0].kill()
    elif target == "worker":
        workers = sweep.until(sweep.workers, "a worker")
        workers[int(pick * len(workers))].kill()
    elif target == "node":
        nodes = [node for node in cluster.nodes[1:] if node.process.poll() is None]
        nodes[int(pick * len(nodes))].kill()
        cluster.add_node(cpus=1)
    else:
        server.wait()
        server.kill()
        server.start()


def wait_for_progress(sweep: Victim) -> None:
    """Wait until the current driver has received more epochs."""
    since = time.time()
    sweep.until(lambda: sweep.status().get("updated", 0) > since, "the driver")
    epochs = sweep.status()["epochs"]
    sweep.until(lambda: sweep.status()["epochs"] > epochs, "more epochs")


def soak(folder: Path, kills: int, seed: int) -> None:
    """Run the sweep on a head and two nodes, and print the counts. A failed audit raises."""
    rng, trials = random.Random(seed), 4 * kills
    targets = [TARGETS[n % len(TARGETS)] for n in range(kills)]
    rng.shuffle(targets)
    with (
        mlflow_server(folder / "mlflow") as server,
        s3_server(folder) as s3,
        loopback_cluster(*NODES) as cluster,
        victim(
            folder,
            tiny_data(folder / "tiny"),
            *("--address", cluster.address, "--tracking-uri", server.uri),
            env=cluster.env,
            epochs=EPOCHS,
            trials=trials,
            search={"prune": True, "asynchronous": True},
            resources={},
            storage_path=s3.uri,
            checkpoint_seconds=0.5,
        ) as sweep,
    ):
        (sweep.controls / "slow").touch()
        server.wait()
        sweep.start()
        for number, target in enumerate(targets, 1):
            wait_for_progress(sweep)
            time.sleep(rng.uniform(0, 3))
            kill(target, rng.random(), sweep, cluster, server, s3)
            print(f"kill {number}: {target}, after {sweep.status()['runs']} runs", flush=True)
        server.wait()
        (sweep.controls / "slow").unlink()
        assert sweep.wait(1800) == 0, sweep.output
        runs = audit(sweep.out, trials, f"sqlite:///{server.folder / 'server.db'}")
        assert not s3.checkpoints()
    counts = {f"kills: {target}": count for target, count in sorted(Counter(targets).items())}
    counts |= {
        "configs": trials,
        "runs, each equal to its reference run": len(runs),
        "of those, pruned": sum(run.state == "pruned" for run in runs),
        "epochs, each once in MLflow": sum(run.epochs for run in runs),
        "runs continued from a checkpoint": sum(r.worker["resumed_at_epoch"] > 0 for r in runs),
    }
    print_table([{"what": what, "count": count} for what, count in counts.items()])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=100)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--keep", type=Path, help="work in this new folder, and keep it")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory(prefix="soak-") as scratch:
        soak((options.keep or Path(scratch)).resolve(), options.kills, options.seed)
