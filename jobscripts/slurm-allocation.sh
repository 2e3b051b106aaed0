#!/bin/bash
# Runs a campaign's driver and its workers in one job, for sites where compute nodes cannot submit jobs
# or reach each other's jobs.
# `mlmf submit` fills in the settings. To do it by hand, edit them and pass this file to sbatch.
# walltime_seconds and cores must agree with the directives. The log is DIRECTORY/jobs/JOB_ID.log.

# Settings
#SBATCH --job-name=mlmf-driver
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=1
#SBATCH --cpus-per-task=4
#SBATCH --mem=8G
#SBATCH --time=24:00:00
#SBATCH --no-requeue
#SBATCH --output=/dev/null
walltime_seconds=86400
cores=8
python=python3
directory=campaign.mlmf
arguments=(run campaign.toml --dir "$directory" --site site.toml)
worker_options=(--cores 4)
prologue() {
    : # module load ...
}
# End of settings

# Each job queues a successor job to continue the campaign. This is the most jobs in that chain.
# A judgement: enough for months of one-day jobs, but a job that keeps crashing cannot resubmit for ever.
max_links=100

set -e
export MLMF_JOB="$SLURM_JOB_ID" MLMF_JOB_START="$(date +%s)"
export MLMF_JOB_SECONDS="$walltime_seconds" MLMF_JOB_CORES="$cores" MLMF_JOB_WORKERS=1
mkdir -p "$directory/jobs"
exec >>"$directory/jobs/$MLMF_JOB.log" 2>&1
# Under --export=NONE, srun would start the workers without these variables or the prologue's.
export SLURM_EXPORT_ENV=ALL
prologue
set +e

# The successor is queued now, so that it also takes over if this job is killed without warning.
# Its position in the chain is written into its script, since not every site passes on environment variables.
link=1
successor=
if ((link < max_links)); then
    next="$(sed "s/^link=$link\$/link=$((link + 1))/" "$0")"
    successor="$(sbatch --parsable --dependency="afterany:$MLMF_JOB" <<<"$next" | cut -d";" -f1 | grep .)" ||
        echo "No successor could be submitted. If this job runs out of time, submit it again."
fi

# With --overlap the workers hold no CPUs, so each MPI run can get its own.
MLMF_JOB_OVERLAPS=1 srun --overlap --ntasks-per-node=1 --cpus-per-task="${SLURM_CPUS_PER_TASK:-1}" \
    --no-kill --kill-on-bad-exit=0 --wait=0 \
    "$python" -P -m mlmf_hpc worker "$directory" --wait 180 "${worker_options[@]}" &

trap : TERM
"$python" -P -m mlmf_hpc "${arguments[@]}"
code=$?

# Keep the successor only if the driver ran out of time (code 3) or was terminated by the scheduler (143).
# The walltime may interrupt the status command, so the successor is also kept if that prints nothing.
ended=1
if ((code == 3 || code == 143)); then
    status="$("$python" -P -m mlmf_hpc status "$directory" --json)"
    grep -Eq '^ "status": "(converged|budget|refused|failed|cancelled)"' <<<"$status" || ended=
fi
if [[ -n $ended && -n $successor ]]; then
    scancel "$successor"
fi
exit "$code"
