#!/usr/bin/env bash
# Submit a Slurm job with one process for each GPU. DATASET and RUN must be on a shared file system.
#
#   NODES=2 GPUS=8 launch/slurm.sh [--dry-run] --config paper_gpu --data DATASET --workdir RUN
#
# GPUS is for each node, and CPUS (default 8) for each GPU. SBATCH_PARTITION, SBATCH_ACCOUNT and
# SBATCH_TIMELIMIT reach sbatch as usual. Two minutes before its time is up the job saves and stops;
# the same command resumes it.
set -euo pipefail
# shellcheck source=launch/common.sh
source "$(dirname "${BASH_SOURCE[0]}")/common.sh"
read_arguments 1 "$@"

gpus=${GPUS:-8}
launch sbatch --job-name=necf --nodes="${NODES:-1}" --ntasks-per-node="$gpus" --gpus-per-node="$gpus" \
    --cpus-per-task="${CPUS:-8}" --signal=TERM@120 --requeue \
    --wrap="$(quoted srun --cpus-per-task="${CPUS:-8}" "$(local_necf)" train --distributed "${arguments[@]}")"
