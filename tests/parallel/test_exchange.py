"""Messages between ranks that do not know who will send to them."""

import numpy as np
from cases import on_any_ranks
from mpi4py import MPI

from afieti_mpi.parallel.comm import exchange


@on_any_ranks
def test_every_parcel_arrives_once_and_in_the_order_of_the_senders(launch):
    comm, random = MPI.COMM_WORLD, np.random.default_rng(0)
    for turn in range(40):
        sends = random.random((comm.size, comm.size)) < turn / 30
        padding = bytes(200_000 * (turn % 2))  # too long to be sent before it is received
        targets = np.flatnonzero(sends[comm.rank]).tolist()
        received = exchange(comm, {k: (turn, comm.rank, k, padding) for k in targets})
        senders = np.flatnonzero(sends[:, comm.rank])
        assert received == [(turn, k, comm.rank, padding) for k in senders]


@on_any_ranks
def test_a_parcel_may_be_longer_than_any_message(launch, monkeypatch):
    monkeypatch.setattr("afieti_mpi.parallel.comm._LONGEST_MESSAGE", 1000)
    comm = MPI.COMM_WORLD

    def parcel(sender, target):
        return np.random.default_rng([sender, target]).bytes(5000 * sender + 2345 * target + 3000)

    received = exchange(comm, {k: parcel(comm.rank, k) for k in range(comm.size)})
    assert received == [parcel(k, comm.rank) for k in range(comm.size)]
