#!/usr/bin/env bash
# One solve: sbatch --ntasks=64 launch/run.slurm [PROBLEM] [options] [PETSc options]
# Submit from a shell whose `python` has afieti-mpi, or put launch/env.sh in front of sbatch.
# Options given to sbatch override these. SLURM_MPI_TYPE chooses how srun starts your MPI.
# `afieti inspect PROBLEM` estimates the memory of all ranks together; ask sbatch for it with --mem
# or --mem-per-cpu. Slurm refuses one of them if a script has the other, so this one has neither.
#SBATCH --job-name=afieti-run
#SBATCH --output=%x-%j.out
#SBATCH --cpus-per-task=1
#SBATCH --hint=nomultithread
#SBATCH --time=01:00:00
set -euo pipefail

export OMP_NUM_THREADS=1
if [[ -x ${CONDA_PREFIX:-/nowhere}/bin/mpiexec.hydra ]]; then
    export SLURM_MPI_TYPE=${SLURM_MPI_TYPE:-pmi2} # conda-forge's MPICH does not speak PMIx
fi

# A --report among the arguments comes later, so it wins.
exec srun --cpu-bind=cores --distribution=block:block --kill-on-bad-exit=1 \
    python -m afieti_mpi run --report "$SLURM_JOB_NAME-$SLURM_JOB_ID.json" "$@"
