#!/usr/bin/env bash
# What tpu.sh runs on a host: idle, start COMMAND..., log, status or stop.
#
# The job has a session of its own, so it outlives the connection. It holds a lock for as long as it lives.
set -euo pipefail

state=$HOME/.necf_job
mkdir -p "$state"

running() {
    ! flock --shared --nonblock "$state/lock" true
}

refuse() {
    echo "$HOSTNAME: a job is running already. Follow it with tpu.sh NAME ZONE log, or end it with stop." >&2
    exit 2
}

# This shell leads the job's process group, and stays to record how the job ended.
supervise() {
    trap : TERM
    echo $$ >"$1/pid"
    "${@:2}"
    echo $? >"$1/status"
}

report() {
    if running; then
        echo "$HOSTNAME: running"
    elif [[ -s $state/status ]]; then
        echo "$HOSTNAME: ended with status $(<"$state/status")"
    else
        echo "$HOSTNAME: not running"
    fi
}

case $1 in
    idle)
        if running; then refuse; fi
        ;;
    start)
        exec 9>"$state/lock"
        flock --wait 1 9 || refuse
        rm -f "$state/pid" "$state/status"
        [[ ! -e $state/log ]] || mv "$state/log" "$state/log.previous"
        setsid --fork bash -c "$(declare -f supervise); supervise \"\$@\"" necf-job "$state" "${@:2}" \
            </dev/null >"$state/log" 2>&1
        exec 9>&-
        while running && [[ ! -s $state/pid ]]; do sleep 0.1; done
        ;;
    log)
        if running; then
            tail --lines=+1 --follow --sleep-interval=0.2 --pid="$(<"$state/pid")" "$state/log"
        elif [[ -e $state/log ]]; then
            cat "$state/log"
        fi
        report >&2
        [[ -s $state/status ]] && exit "$(<"$state/status")"
        exit 1
        ;;
    status) report ;;
    stop)
        if running; then kill -TERM -- "-$(<"$state/pid")" || true; fi
        flock --shared "$state/lock" true
        report
        ;;
esac
