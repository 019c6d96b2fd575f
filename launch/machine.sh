#!/usr/bin/env bash
# Train on all the devices of this machine.
#
#   launch/machine.sh [--dry-run] --config paper_gpu --data DATASET --workdir RUN
set -euo pipefail
# shellcheck source=launch/common.sh
source "$(dirname "${BASH_SOURCE[0]}")/common.sh"
read_arguments 1 "$@"

launch "$(local_necf)" train "${arguments[@]}"
