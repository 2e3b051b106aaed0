#!/bin/bash
# Runs a campaign's driver as a job. The driver submits the workers' jobs.
# `mlmf submit` fills in the settings. To do it by hand, edit them and pass this file to qsub.
# walltime_seconds and cores must agree with the directives. The log is DIRECTORY/jobs/JOB_ID.log.

# Settings
#PBS -N mlmf-driver
#PBS -l select=1:ncpus=1:mem=2gb
#PBS -l walltime=24:00:00
#PBS -r n
#PBS -S /bin/bash
#PBS -j oe
#PBS -o /dev/null
walltime_seconds=86400
cores=1
python=python3
directory=campaign.mlmf
arguments=(run campaign.toml --dir "$directory" --site site.toml)
prologue() {
    : # module load ...
}
# End of settings

# Each job queues a successor job to continue the campaign. This is the most jobs in that chain.
# A judgement: enough for months of one-day jobs, but a job that keeps crashing cannot resubmit for ever.
max_links=100

set -e
cd "$PBS_O_WORKDIR"
export MLMF_JOB="$PBS_JOBID" MLMF_JOB_START="$(date +%s)"
export MLMF_JOB_SECONDS="$walltime_seconds" MLMF_JOB_CORES="$cores"
mkdir -p "$directory/jobs"
exec >>"$directory/jobs/$MLMF_JOB.log" 2>&1
prologue
set +e

# The successor is queued now, so that it also takes over if this job is killed without warning.
# Its position in the chain is written into its script, since not every site passes on environment variables.
link=1
successor=
if ((link < max_links)); then
    next="$(sed "s/^link=$link\$/link=$((link + 1))/" "$0")"
    successor="$(qsub -W "depend=afterany:$MLMF_JOB" <<<"$next")" ||
        echo "No successor could be submitted. If this job runs out of time, submit it again."
fi

export MLMF_JOB_SUCCESSOR="$successor"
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
    qdel "$successor"
fi
# Under a cap on queued jobs, the driver cancels the successor to make room for a worker. If there is still no room,
# that worker submits the successor when it ends.
if [[ -z $ended && -e $directory/jobs/$MLMF_JOB.alone ]]; then
    qsub -W "depend=afterany:$MLMF_JOB" <<<"$next" || echo "$next" >"$directory/jobs/successor.sh"
fi
exit "$code"
