#!/usr/bin/env bash
# Run a job on all the devices of this machine.
#
#   launch/machine.sh [--dry-run] [JOB] --config paper_gpu --data DATASET --workdir RUN
#
# JOB is train (the default), prepare, extract, evaluate, cluster or check, and gets the other arguments.
set -euo pipefail
# shellcheck source=launch/common.sh
source "$(dirname "${BASH_SOURCE[0]}")/common.sh"
read_arguments 1 "$@"
choose_job "${arguments[@]}"

launch "$(local_necf)" "${job[@]}"
