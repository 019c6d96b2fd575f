#!/usr/bin/env bash
# The batch script that slurm.sh submits. Its arguments are srun's.
#
# Slurm sends this shell USR1 before the time limit, and TERM when it ends the job for any reason. At the
# start of a pre-emption's grace time only the tasks get TERM.
set -uo pipefail

out_of_time=false ended=false deadline=

# srun itself would answer TERM by killing the tasks, so they get theirs from Slurm.
# shellcheck disable=SC2329 # The trap calls it.
stop_tasks() {
    out_of_time=true
    scancel --signal=TERM "$SLURM_JOB_ID"
    deadline=$((SECONDS + ${SAVE_SECONDS:-90}))
}

pre_empted() {
    [[ $(SLURM_TIME_FORMAT=standard scontrol show job "$SLURM_JOB_ID") == *PreemptTime=[0-9]* ]]
}

trap stop_tasks USR1
trap 'ended=true' TERM

# With proctrack/pgid or linuxproc, the TERM for this shell goes to its process group or its descendants too.
# So srun is in neither, and its status comes back through a pipe.
exec 4>&1
# shellcheck disable=SC2016 # The inner shell expands them.
exec 3< <(setsid --fork bash -c 'trap : TERM; srun "$@" >&4 3<&- 4>&-; echo $?' srun "$@")
until read -r -t 0 -u 3 || ((SECONDS >= ${deadline:-SECONDS + 1})); do
    sleep 0.2
done
# Without a status the tasks are still busy, as when compiling. Leaving this script ends them.
read -r -t 1 -u 3 status || status=143

# A status up to 128 is the tasks' own: they finished, or they failed and would fail again.
if ((status > 128)) && { pre_empted || { $out_of_time && ! $ended; }; }; then
    if ((${SLURM_RESTART_COUNT:-0} < ${REQUEUES:-100})); then
        echo "Going back into the queue." >&2
        scontrol requeue "$SLURM_JOB_ID"
    else
        echo "Not requeued, after ${SLURM_RESTART_COUNT:-0} restarts. The same command resumes the job." >&2
    fi
fi
exit "$status"
