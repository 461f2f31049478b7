#!/bin/bash
# A run longer than the queue allows. The job puts itself back in the queue until TOTAL_TIME has been sampled.
#
#     sbatch --ntasks=128 --time=8:00:00 requeue.sbatch CASE.toml OUT.h5 TOTAL_TIME [options of ctqmc run]
#
# `scancel JOB` ends it for good; `scancel --signal=USR1 JOB` sends it back to the queue. Neither loses samples.
#SBATCH --job-name=ctqmc
#SBATCH --ntasks=2
#SBATCH --time=1:00:00
#SBATCH --requeue
#SBATCH --open-mode=append
set -euo pipefail

if (($# < 3)); then
    echo "usage: sbatch [options] requeue.sbatch CASE.toml OUT.h5 TOTAL_TIME [options of ctqmc run]" >&2
    exit 2
fi
# Load your modules and activate the environment here, unless the job inherits them. Open MPI needs pmix below.
export SLURM_MPI_TYPE="${SLURM_MPI_TYPE:-pmi2}"

# SIGTERM means that SLURM is ending the job. It requeues a pre-empted one itself, and a cancelled one must stay so.
terminated=0
trap 'terminated=1' TERM
status=0
srun --kill-on-bad-exit ctqmc run --resume --output="$2" --total-time="$3" "${@:4}" -- "$1" || status=$?

# 75: time is left. Any other failure would only happen again.
if ((status == 75 && !terminated)); then
    scontrol requeue "$SLURM_JOB_ID"
    exit 0
fi
exit "$status"
