#!/bin/bash
# Merges the runs of array.sbatch into FOLDER/merged.h5. Runs that left no result are not waited for.
#
#     sbatch --dependency=afterany:ARRAY_JOB merge.sbatch FOLDER
#SBATCH --job-name=ctqmc-merge
#SBATCH --ntasks=1
#SBATCH --time=0:30:00
set -euo pipefail

if (($# != 1)); then
    echo "usage: sbatch [options] merge.sbatch FOLDER" >&2
    exit 2
fi
# Load your modules and activate the environment here, unless the job inherits them.

runs=("$1"/run-*.h5)
echo "merging ${#runs[@]} runs"
ctqmc merge --overwrite --output="$1/merged.h5" -- "${runs[@]}"
