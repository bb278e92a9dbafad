"""Models from real fields, solved to a tolerance."""

import collections

import pytest

from field_models import FAMILIES, draw


def verdicts(seeds):
    found = collections.defaultdict(list)
    for seed in seeds:
        trial = draw(seed)
        verdict, particulars = trial.verdict()
        found[verdict].append((seed, trial.family, particulars))
    return found


@pytest.mark.parametrize("first", range(len(FAMILIES)), ids=[f.__name__ for f in FAMILIES])
def test_two_models_of_each_family_are_right(first):
    found = verdicts([first, first + len(FAMILIES)])
    assert found["wrong"] + found["refused"] == []


@pytest.mark.slow
@pytest.mark.parametrize("first", range(50, 650, 200))
def test_none_is_wrong_and_under_one_in_a_hundred_is_refused(first):
    found = verdicts(range(first, first + 200))
    assert found["wrong"] == []
    assert len(found["refused"]) < 2, found["refused"]
