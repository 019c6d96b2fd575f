#!/usr/bin/env bash
# Submit a Slurm job with one process for each GPU. Its folders must be shared, or in a bucket.
#
#   NODES=2 GPUS=8 launch/slurm.sh [--dry-run] [JOB] --config paper_gpu --data DATASET --workdir RUN
#
# JOB is train (the default), prepare, extract, evaluate, cluster or check, and gets the other arguments.
# GPUS is for each node, and CPUS (default 8) for each GPU. SBATCH_PARTITION, SBATCH_ACCOUNT and
# SBATCH_TIMELIMIT reach sbatch as usual. Two minutes before its time is up, or when it is pre-empted, the
# job stops and goes back into the queue, up to REQUEUES times (default 100). SAVE_SECONDS (default 90) of
# those two minutes are for saving. One failed task ends the job.
set -euo pipefail
# shellcheck source=launch/common.sh
source "$(dirname "${BASH_SOURCE[0]}")/common.sh"
read_arguments 1 "$@"
choose_distributed_job "${arguments[@]}"

gpus=${GPUS:-8} cpus=${CPUS:-8}
launch sbatch --job-name=necf --nodes="${NODES:-1}" --ntasks-per-node="$gpus" --gpus-per-node="$gpus" \
    --cpus-per-task="$cpus" --signal=B:USR1@120 --requeue --open-mode=append \
    "$(dirname "${BASH_SOURCE[0]}")/slurm_job.sh" --kill-on-bad-exit=1 --cpus-per-task="$cpus" \
    "$(local_necf)" "${job[@]}"
