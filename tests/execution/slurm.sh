#!/usr/bin/env bash
# A real Slurm cluster on one Debian 12 machine, for tests. Needs root, not systemd.
#
#   bash slurm.sh up        install what is missing and start (safe to repeat)
#   . /var/tmp/slurm-testbed/env      point sbatch, squeue, sacct... at it
#   bash slurm.sh status    exit 0 only if every daemon is up and answering
#   bash slurm.sh down      cancel its jobs and stop; delete the folder to purge
#
# Nodes n1..n4 claim 4 CPUs and 8 GB each, whatever the machine has. Partitions:
#   normal (default, 1 h), short (2 min), closed (jobs stay pending for ever),
#   urgent (pre-empts and requeues jobs of normal and short).
# Tasks are bound to their job's CPUs, and memory is only booked. n3 has two made-up GPUs.
# Everything listens on loopback only.
# Settings: SLURM_TESTBED_DIR (state folder), SLURM_TESTBED_PORT (first of 6 ports).
set -euo pipefail

DIR=${SLURM_TESTBED_DIR:-/var/tmp/slurm-testbed}
PORT=${SLURM_TESTBED_PORT:-16817}
NODES=(n1 n2 n3 n4)
DAEMONS=(munged mariadbd slurmdbd slurmctld "${NODES[@]}")
export SLURM_CONF=$DIR/slurm.conf PATH=$PATH:/usr/sbin:/sbin

. "$(dirname "$0")/testbed.sh"

# start NAME COMMAND...: Slurm binds to the address of its own host name, so each
# daemon gets a private host name, "localhost". The machine's name is untouched.
start() {
    local name=$1; shift
    alive "$name" && return
    setsid unshare --uts sh -c 'hostname localhost && exec "$@"' sh "$@" \
        </dev/null >>"$DIR/log/$name.log" 2>&1 &
    echo "$! $(born $!)" >"$DIR/$name.pid"
}

nodes_ready() { (($(sinfo -h -r -N -p normal -t idle,mixed,allocated | wc -l) == ${#NODES[@]})); }
no_jobs() { local jobs; jobs=$(squeue -h) && [[ -z $jobs ]]; }

install_packages() {
    local p missing=()
    for p in munge slurmctld slurmd slurmdbd slurm-client mariadb-server-core mariadb-client-core; do
        [[ $(dpkg-query -W -f '${db:Status-Status}' "$p" 2>/dev/null) == installed ]] || missing+=("$p")
    done
    ((${#missing[@]})) || return 0
    apt-get update -qq
    DEBIAN_FRONTEND=noninteractive apt-get -o DPkg::Lock::Timeout=300 install -y -qq \
        --no-install-recommends "${missing[@]}" >"$DIR/log/apt.log"
}

write_config() {
    echo "export SLURM_CONF='$SLURM_CONF'" >"$DIR/env"
    cat >"$SLURM_CONF" <<EOF
ClusterName=testbed
SlurmUser=root
SlurmctldHost=localhost(127.0.0.1)
SlurmctldPort=$PORT
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
# cred_expire is also how long a requeued job must wait (120 s by default).
AuthInfo=socket=$DIR/munge.sock,cred_expire=10
StateSaveLocation=$DIR/state
SlurmdSpoolDir=$DIR/spool/%n
SlurmctldPidFile=$DIR/state/slurmctld.pid
SlurmdPidFile=$DIR/spool/%n.pid
MailProg=/bin/true
# No cgroups; believe the node sizes below; start jobs at once.
ProctrackType=proctrack/linuxproc
TaskPlugin=task/affinity
# A smaller machine folds a job's two CPUs, such as 0 and 2, onto one. Automatic binding then fails to launch its steps.
TaskPluginParam=None
SlurmdParameters=config_overrides
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU_Memory
DefMemPerCPU=500
SchedulerParameters=batch_sched_delay=0,sched_interval=1,sched_min_interval=0
ReturnToService=2
# Refuse impossible jobs on submission. SIGKILL follows SIGTERM after KillWait seconds.
EnforcePartLimits=ALL
KillWait=5
PreemptType=preempt/partition_prio
PreemptMode=REQUEUE
AccountingStorageType=accounting_storage/slurmdbd
AccountingStorageHost=127.0.0.1
AccountingStoragePort=$((PORT + 1))
AccountingStoragePass=$DIR/munge.sock
GresTypes=gpu
NodeName=DEFAULT CPUs=4 RealMemory=8192
NodeName=n[1-2] NodeHostname=localhost NodeAddr=127.0.0.1 Port=[$((PORT + 2))-$((PORT + 3))]
NodeName=n3 NodeHostname=localhost NodeAddr=127.0.0.1 Port=$((PORT + 4)) Gres=gpu:2
NodeName=n4 NodeHostname=localhost NodeAddr=127.0.0.1 Port=$((PORT + 5))
PartitionName=normal Nodes=ALL MaxTime=60 Default=YES
PartitionName=short Nodes=ALL MaxTime=2
PartitionName=closed Nodes=ALL MaxTime=60 State=DOWN
PartitionName=urgent Nodes=ALL MaxTime=60 PriorityTier=10 PreemptMode=OFF
EOF
    echo "NodeName=n3 Name=gpu File=/dev/null,/dev/zero" >"$DIR/gres.conf"
    install -m 600 /dev/stdin "$DIR/slurmdbd.conf" <<EOF
SlurmUser=root
DbdHost=localhost
DbdAddr=127.0.0.1
DbdPort=$((PORT + 1))
CommunicationParameters=NoInAddrAny
AuthInfo=socket=$DIR/munge.sock
PidFile=$DIR/state/slurmdbd.pid
StorageType=accounting_storage/mysql
StorageHost=localhost
StorageUser=root
EOF
}

up() {
    umask 022
    mkdir -p "$DIR"/{log,state,spool/n{1..4}}
    cd "$DIR"
    install_packages
    alive slurmctld || write_config

    [[ -f munge.key ]] || mungekey --create --keyfile="$DIR/munge.key"
    start munged munged --foreground --key-file="$DIR/munge.key" --socket="$DIR/munge.sock" \
        --pid-file="$DIR/state/munged.pid" --seed-file="$DIR/state/munged.seed"
    wait_for 20 munge -n -S "$DIR/munge.sock" || die "munged did not start; see $DIR/log"

    # The accounting database has no TCP port, only a socket in a folder closed to other users.
    install -d -m 700 db
    start mariadbd mariadbd --no-defaults --user=root --datadir="$DIR/db" --socket="$DIR/db/sock" \
        --skip-networking --skip-grant-tables --innodb-log-file-size=16M --innodb-flush-log-at-trx-commit=0
    wait_for 60 mariadb --no-defaults -S "$DIR/db/sock" -e 'select 1' || die "mariadbd did not start; see $DIR/log"
    start slurmdbd env MYSQL_UNIX_PORT="$DIR/db/sock" slurmdbd -D
    wait_for 60 sacctmgr -n list cluster || die "slurmdbd did not start; see $DIR/log"

    start slurmctld slurmctld -D
    wait_for 60 squeue || die "slurmctld did not start; see $DIR/log"
    for n in "${NODES[@]}"; do start "$n" slurmd -D -N "$n"; done
    wait_for 60 nodes_ready || die "the nodes did not come up; see $DIR/log"
    echo "Slurm is up. Use it with: . $DIR/env"
}

down() {
    if alive slurmctld; then
        squeue -h -o %A | xargs -r scancel || true
        wait_for 30 no_jobs || echo "slurm.sh: some jobs did not end" >&2
    fi
    for ((i = ${#DAEMONS[@]} - 1; i >= 0; i--)); do stop "${DAEMONS[i]}"; done
    echo "Slurm is down."
}

status() {
    local d bad=0
    for d in "${DAEMONS[@]}"; do
        if alive "$d"; then echo "$d: running"; else echo "$d: stopped"; bad=1; fi
    done
    ((bad == 0)) && sinfo && nodes_ready
}

main "$@"
