# What slurm.sh and sge.sh share. Each sets DIR, defines up, down and status, and then calls main.

die() { echo "${0##*/}: $*" >&2; exit 1; }

# wait_for SECONDS COMMAND...: repeat the command until it succeeds.
wait_for() {
    local end=$((SECONDS + $1)); shift
    until "$@" &>/dev/null; do ((SECONDS < end)) || return 1; sleep 0.2; done
}

# A pid file holds the pid and its start time, so a recycled pid is never taken for ours.
born() { awk '$3 != "Z" {print $22}' "/proc/$1/stat" 2>/dev/null; }
alive() {
    local pid time
    [[ -s $DIR/$1.pid ]] && read -r pid time <"$DIR/$1.pid" && [[ -n $time && $(born "$pid") == "$time" ]]
}
dead() { ! alive "$1"; }
stop() {
    local pid _
    if alive "$1"; then
        read -r pid _ <"$DIR/$1.pid"
        kill "$pid"
        wait_for 15 dead "$1" || kill -KILL "$pid"
    fi
    rm -f "$DIR/$1.pid"
}

main() {
    [[ ${1:-} =~ ^(up|down|status)$ ]] || die "usage: ${0##*/} up|down|status"
    ((EUID == 0)) || die "run this as root"
    [[ $DIR == /* && $DIR != *[[:space:]]* ]] || die "the state folder must be an absolute path without spaces"
    [[ ! -e $DIR || -O $DIR ]] || die "$DIR belongs to another user"
    "$1"
}
