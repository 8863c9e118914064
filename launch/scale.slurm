#!/usr/bin/env bash
# A study: sbatch --nodes=4 --ntasks=256 launch/scale.slurm weak|strong [PROBLEM] [options]
# Submit from a shell whose `python` has afieti-mpi, or put launch/env.sh in front of sbatch.
# Options given to sbatch override these. SLURM_MPI_TYPE chooses how srun starts your MPI.
# sbatch --mem=0 asks for all of a node's memory, which --exclusive alone may not. Slurm would
# refuse a --mem-per-cpu of yours if that stood here.
#SBATCH --job-name=afieti-scale
#SBATCH --output=%x-%j.out
#SBATCH --cpus-per-task=1
#SBATCH --hint=nomultithread
#SBATCH --exclusive
#SBATCH --time=01:00:00
set -euo pipefail

export OMP_NUM_THREADS=1
if [[ -x ${CONDA_PREFIX:-/nowhere}/bin/mpiexec.hydra ]]; then
    export SLURM_MPI_TYPE=${SLURM_MPI_TYPE:-pmi2} # conda-forge's MPICH does not speak PMIx
fi

# A point runs on the lowest ranks. Pack fills one node after another with them, where a plain
# block distribution would share the ranks evenly among the nodes.
# A --report among the arguments comes later, so it wins.
exec srun --cpu-bind=cores --distribution=block:block,Pack --kill-on-bad-exit=1 \
    python -m afieti_mpi scale "${1:-weak}" --report "$SLURM_JOB_NAME-$SLURM_JOB_ID.json" "${@:2}"
