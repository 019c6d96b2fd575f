#!/usr/bin/env bash
# Train on every host of a Cloud TPU slice. DATASET and RUN must be on a file system that all have mounted.
#
#   launch/tpu.sh [--dry-run] NAME ZONE --config paper_tpu --data DATASET --workdir RUN
#
# Each host needs this package with its tpu extra. NECF is the command's path there, from the home folder
# (default: necf_jax/.venv/bin/necf).
set -euo pipefail
# shellcheck source=launch/common.sh
source "$(dirname "${BASH_SOURCE[0]}")/common.sh"
read_arguments 3 "$@"

launch gcloud compute tpus tpu-vm ssh "${arguments[0]}" --zone="${arguments[1]}" --worker=all \
    --command="$(quoted "${NECF:-necf_jax/.venv/bin/necf}" train --distributed "${arguments[@]:2}")"
