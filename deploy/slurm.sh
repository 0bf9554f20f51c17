#!/usr/bin/env bash
# Run a sweep on a Slurm allocation, with a Ray node on each machine:
#
#   sbatch --nodes=4 deploy/slurm.sh paper --data ml1m-2 --out /shared/runs/paper
#
# The arguments are those of `fairneg sweep`. Activate the environment that has fairneg first;
# every machine must see it at the same path. A minute before the time limit, the job stops the
# sweep and requeues itself, and then resumes it.
# It is tested under Slurm 22.05, on two nodes without GPUs.
#SBATCH --job-name=fairneg
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=1
#SBATCH --cpus-per-task=16
#SBATCH --gpus-per-node=2
#SBATCH --time=12:00:00
#SBATCH --signal=B:USR1@60
#SBATCH --requeue
#SBATCH --open-mode=append
set -euo pipefail

mapfile -t hosts < <(scontrol show hostnames "${SLURM_JOB_NODELIST:?submit this with sbatch}")
# Jobs that share a machine need different ports. Ray's workers take those from 10002 to 19999.
port=${FAIRNEG_RAY_PORT:-$((20000 + SLURM_JOB_ID % 10000))}
address=${hosts[0]}:$port

# srun passes the environment on, so the token is in no file and on no command line.
RAY_AUTH_TOKEN=$(od -An -N32 -tx1 /dev/urandom | tr -d ' \n')
export RAY_AUTH_TOKEN RAY_AUTH_MODE=token RAY_USAGE_STATS_ENABLED=0
# Ray keeps files under fixed names in its temporary folder, which another user's job may own. The
# path is short, because it holds sockets.
export RAY_TMPDIR=/tmp/ray-$UID-$SLURM_JOB_ID

steps=()
trap 'kill "${steps[@]}" 2>/dev/null || true; wait' EXIT

start_node() {
    local host=$1 cpus=${SLURM_CPUS_PER_TASK:-1}
    shift
    # Without these counts, Ray would use the whole machine and not just this job's allocation.
    srun --nodes=1 --ntasks=1 --nodelist="$host" --cpus-per-task="$cpus" \
        ray start --block --num-cpus="$cpus" --num-gpus="${SLURM_GPUS_ON_NODE:-0}" \
        --min-worker-port=0 --max-worker-port=0 --dashboard-agent-listen-port=0 "$@" >&2 &
    steps+=($!)
}

start_node "${hosts[0]}" --head --port="$port" --ray-client-server-port=$((port + 10000)) \
    --include-dashboard=false
until ray health-check --address="$address" 2>/dev/null; do
    if ! kill -0 "${steps[0]}" 2>/dev/null || ((SECONDS > 300)); then
        echo "Ray's head did not start at $address; its output is above." >&2
        exit 1
    fi
    sleep 1
done
for host in "${hosts[@]:1}"; do
    start_node "$host" --address="$address"
done

# The sweep uses each node once it joins. It runs in the background so that the signal which
# Slurm sends before the time limit reaches it at once.
fairneg sweep "$@" --address "$address" &
driver=$!
trap 'kill -TERM "$driver" 2>/dev/null; wait "$driver"; exit' TERM INT
trap 'kill -TERM "$driver"; wait "$driver" || scontrol requeue "$SLURM_JOB_ID"; exit' USR1
wait "$driver"
