"""The Slurm scripts, run by a shell with a stand-in for srun."""

import os
import subprocess
from pathlib import Path

import pytest

LAUNCH = Path(__file__).parents[2] / "launch"


@pytest.mark.parametrize(("name", "words"), [("run", []), ("scale", ["strong"])])
def test_a_script_passes_its_words_on_and_leaves_the_memory_to_the_user(folder, name, words):
    script = LAUNCH / f"{name}.slurm"
    # Slurm refuses --mem beside --mem-per-cpu, even if one is the script's and one the user's.
    assert "#SBATCH --mem" not in script.read_text()
    folder.write("srun", '#!/bin/sh\nprintf "%s\\n" "$@"\n')
    (folder.path / "srun").chmod(0o755)
    job = {"PATH": f"{folder.path}:{os.defpath}", "SLURM_JOB_NAME": "job", "SLURM_JOB_ID": "7"}
    given = subprocess.check_output(["bash", script, *words, "my part.toml"], env=job, text=True)
    expected = ["afieti_mpi", name, *words, "--report", "job-7.json", "my part.toml"]
    assert given.splitlines()[-len(expected) :] == expected
