"""What each launcher's variables say of this process."""

import os

import pytest

from pfb_faceted.parallel import launch


@pytest.mark.parametrize(
    ("variables", "expected"),
    [
        ("", (0, 1)),
        ("SLURM_NTASKS=8 SLURM_PROCID=0", (0, 1)),
        ("SLURM_STEP_NUM_TASKS=8 SLURM_PROCID=3 SLURM_STEP_ID=0", (3, 8)),
        ("SLURM_STEP_NUM_TASKS=8 SLURM_PROCID=0 SLURM_PTY_PORT=4000", (0, 1)),
        ("SLURM_STEP_NUM_TASKS=8 SLURM_PROCID=0 SLURM_STEP_ID=4294967290", (0, 1)),
        ("PMI_SIZE=1 PMI_RANK=0 OMPI_COMM_WORLD_SIZE=4 OMPI_COMM_WORLD_RANK=2", (2, 4)),
        ("PALS_RANKID=0", (0, 5)),
        ("PMIX_RANK=3 PMI_SIZE=1 PMI_RANK=0", (3, 5)),
        ("PMIX_RANK=0 OMPI_COMM_WORLD_SIZE=1 OMPI_COMM_WORLD_RANK=0", (0, 1)),
    ],
)
def test_the_rank_and_the_size(variables, expected, monkeypatch):
    monkeypatch.setattr(os, "environ", dict(each.split("=") for each in variables.split()))
    monkeypatch.setattr(launch, "_from_the_library", lambda rank: (rank, 5))
    assert launch.launched_as() == expected
