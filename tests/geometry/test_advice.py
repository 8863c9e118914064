"""A tolerance that a message advises does glue the faces, or the message says why none does."""

import re

import numpy as np
import pytest
from shapes import block, extruded, mapped, refined, sector, shifted
from topologies import counts, topology_of

from afieti_mpi import InputError, Patch
from afieti_mpi.geometry.model import Records

RECORDS = [
    Records(),
    Records(joined=(((0, 1), (1, 0)),)),
    Records(apart=frozenset({(0, 1), (1, 0)})),
]


def message_of(patches, records):
    try:
        return " ".join(topology_of(patches, _records=records).warnings)
    except InputError as error:
        return str(error)


def followed(message):
    """The keywords that a message advises."""
    tolerance = float(re.search(r"tolerance = ([\d.e-]+)", message)[1])
    return {"tolerance": tolerance, "glue": "all" if 'glue = "all"' in message else "auto"}


def reweighted(skew):
    """Two squares whose common side is the same line in both, but for the weight function."""
    points = [[[x, y] for y in (0, 1 / (2 + skew), 1)] for x in (1, 2)]
    odd = Patch([[0, 0, 1, 1], [0, 0, 0, 1, 1, 1]], points, [[1, 1 + skew / 2, 1 + skew]] * 2)
    return block([0, 0], [1, 1]), odd


@pytest.mark.parametrize("seed", range(24))
def test_the_advice_on_a_random_gap_with_random_weights_works(seed):
    rng = np.random.default_rng(seed)
    height = [None, 1][seed % 2]
    first, second = sector(1, 2, height=height), refined(sector(2, 3, height=height), 2)
    weights = second.weights * (1 + 10 ** rng.uniform(-3, -1.2) * rng.random(second.weights.shape))
    gap = rng.choice([0, 1, 1]) * 10 ** rng.uniform(-2.5, -1.4)
    weights[0, 1] *= 1.03
    second = mapped(Patch(second.knots, second.control_points, weights), lambda x: x * (1 + gap))
    patches, records = [first, second], RECORDS[seed % 3]
    advice = followed(message_of(patches, records))
    assert counts(topology_of(patches, _records=records, **advice))[::2] == (1, 1)


@pytest.mark.parametrize("records", RECORDS)
def test_the_advised_tolerance_covers_weights_that_differ_by_more_than_the_gap(records):
    first, second = reweighted(0.1)
    patches = [first, shifted(second, [0.003, 0])]
    advice = followed(message_of(patches, records))
    assert counts(topology_of(patches, _records=records, **advice)) == (1, 6, 1)


@pytest.mark.parametrize("records", RECORDS)
def test_the_advice_on_a_gap_between_faces_with_other_weights_works(records):
    first, second = reweighted(1)
    patches = [first, shifted(second, [0.03, 0])]
    advice = followed(message_of(patches, records))
    assert topology_of(patches, _records=records, **advice).parts.tolist() == [0, 0]


def test_no_tolerance_is_advised_if_closing_the_gap_leads_to_another_fault():
    patches = [block([0, 0], [1, 1]), block([1.01, 0], [2, 1])]
    # This one hovers askew over an edge of the first.
    lid = mapped(block([0, 1.004, 0], [0.4, 2, 1]), lambda x: x + x[..., 2:] * [0.3, 0, 0.5])
    patches = [*map(extruded, patches), lid]
    warning = topology_of(patches).warnings[0]
    assert re.search("gap of 0.01,.* not enough, since then .* covers only part", warning)
