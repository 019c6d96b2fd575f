# shellcheck shell=bash
# What the launch scripts share.

dry_run=false
arguments=()
job=()

# Take --dry-run out and keep the rest in `arguments`. With fewer than $1 left, show the script's header.
read_arguments() {
    local least=$1 argument
    shift
    for argument; do
        case $argument in
            --dry-run) dry_run=true ;;
            -h | --help) usage && exit 0 ;;
            *) arguments+=("$argument") ;;
        esac
    done
    if ((${#arguments[@]} < least)); then
        usage >&2
        exit 2
    fi
}

# Put necf's arguments in `job`. They are train's, unless the first names another job.
choose_job() {
    case $1 in
        train | prepare | extract | evaluate | cluster | check) job=("$@") ;;
        *) job=(train "$@") ;;
    esac
}

# The same for several hosts.
choose_distributed_job() {
    choose_job "$@"
    job=("${job[0]}" --distributed "${job[@]:1}")
}

usage() {
    sed -n '2,/^set /s/^# \{0,1\}//p' "$0"
}

# NECF if it is set, else the checkout's own command, else the one on PATH.
local_necf() {
    local own
    own="$(cd "$(dirname "$0")/.." && pwd)/.venv/bin/necf"
    [[ -x $own ]] || own=necf
    printf '%s\n' "${NECF:-$own}"
}

# The words as one line that any POSIX shell reads back as the same words.
quoted() {
    local word words=() quote="'\\''"
    for word; do
        [[ $word =~ ^[A-Za-z0-9_./:=@,+-]+$ ]] || word="'${word//\'/"$quote"}'"
        words+=("$word")
    done
    printf '%s\n' "${words[*]}"
}

# Become the command, so that signals reach it, or only print it.
launch() {
    if $dry_run; then quoted "$@"; else exec "$@"; fi
}
