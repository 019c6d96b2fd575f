#!/usr/bin/env bash
# Run a job on every host of a Cloud TPU slice. Its folders must be in a bucket, or mounted on all hosts.
#
#   launch/tpu.sh [--dry-run] NAME ZONE [JOB] --config paper_tpu --data DATASET --workdir RUN
#   launch/tpu.sh [--dry-run] NAME ZONE log|status|stop
#
# JOB is train (the default), prepare, extract, evaluate, cluster or check, and gets the other arguments.
# The script follows the job's logs and ends with its exit status. Ctrl-C or a lost connection leaves the job
# running.
#   log     follows them again. With WORKER=N, only that worker's is shown.
#   status  tells for each host whether the job runs, or how it ended.
#   stop    sends the job SIGTERM, at which training saves, and waits until it has ended.
#
# Each host needs this package with its tpu extra. NECF is the command's path there, from the home folder
# (default: necf_jax/.venv/bin/necf).
set -euo pipefail
# shellcheck source=launch/common.sh
source "$(dirname "${BASH_SOURCE[0]}")/common.sh"
read_arguments 3 "$@"

# Run tpu_host.sh on worker $1 with the other arguments. Its text goes along, so the hosts need no copy.
on_hosts() {
    local ssh=(gcloud compute tpus tpu-vm ssh "${arguments[0]}" --zone="${arguments[1]}" --worker="$1") text
    shift
    if $dry_run; then
        quoted "${ssh[@]}" --command="$(quoted tpu_host.sh "$@")"
    else
        text=$(<"$(dirname "${BASH_SOURCE[0]}")/tpu_host.sh")
        "${ssh[@]}" --command="$(quoted bash -c "$text" tpu_host.sh "$@")"
    fi
}

# Any worker may be JAX's first host, which reports for the job. So the logs of all are followed.
case ${arguments[2]} in
    status | stop) on_hosts all "${arguments[2]}" ;;
    log) on_hosts "${WORKER:-all}" log ;;
    *)
        choose_distributed_job "${arguments[@]:2}"
        on_hosts all idle # No host starts while any is busy.
        on_hosts all start "${NECF:-necf_jax/.venv/bin/necf}" "${job[@]}"
        $dry_run || echo "Ctrl-C leaves it running. To stop it: $(quoted "$0" "${arguments[@]:0:2}") stop" >&2
        on_hosts "${WORKER:-all}" log
        ;;
esac
