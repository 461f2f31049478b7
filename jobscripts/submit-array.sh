#!/bin/bash
# Submits COUNT independent runs, and a job that merges them into FOLDER/merged.h5 when all have ended.
#
#     submit-array.sh COUNT CASE.toml FOLDER [options of sbatch for the runs] [-- options of ctqmc run]
#
# Submitting it again extends the runs. SBATCH_ACCOUNT and SBATCH_PARTITION in the environment apply to both jobs.
set -euo pipefail

if (($# < 3)) || [[ ! $1 =~ ^[1-9][0-9]*$ ]]; then
    echo "usage: submit-array.sh COUNT CASE.toml FOLDER [options of sbatch] [-- options of ctqmc run]" >&2
    exit 2
fi
count=$1 case_file=$2 folder=$3
shift 3
options=()
while (($#)) && [[ $1 != -- ]]; do
    options+=("$1")
    shift
done
scripts=$(dirname -- "$(realpath -- "$0")")

# Bad input is better met here than in the queue.
ctqmc run --dry-run "${@:2}" -- "$case_file" >/dev/null
array=$(sbatch --parsable --array="1-$count" ${options[@]+"${options[@]}"} \
    "$scripts/array.sbatch" "$case_file" "$folder" "${@:2}")
merge=$(sbatch --parsable --dependency="afterany:${array%%;*}" "$scripts/merge.sbatch" "$folder")
echo "runs: job ${array%%;*}"
echo "merge: job ${merge%%;*}"
