import pickle
from dataclasses import FrozenInstanceError

import numpy as np
import pytest

from relyap import ReducedModel

FIELDS = {
    "A": -np.eye(4),
    "B": np.ones((4, 2)),
    "C": np.ones((3, 4)),
    "hsv": np.ones(5),
    "error_bound": 0.125,
}


def test_a_model_without_feedthrough_has_a_zero_one():
    assert np.array_equal(ReducedModel(*FIELDS.values()).D, np.zeros((3, 2)))


def test_a_pickle_keeps_the_feedthrough():
    D = np.arange(6.0).reshape(3, 2)
    assert np.array_equal(pickle.loads(pickle.dumps(ReducedModel(**FIELDS, D=D))).D, D)


def test_a_pickle_that_has_no_feedthrough_loads():
    old = object.__new__(ReducedModel)
    vars(old).update(FIELDS)
    data = pickle.dumps(old, protocol=0).replace(b"relyap.reduction.model\n", b"relyap.reduction\n")
    model = pickle.loads(data)
    assert np.array_equal(model.D, np.zeros((3, 2)))
    assert model.error_bound == 0.125


def test_a_model_is_frozen_hashable_and_prints_in_a_line():
    model = ReducedModel(**FIELDS)
    assert repr(model) == "ReducedModel(order=4, error_bound=1.25e-01)"
    assert len({model, ReducedModel(**FIELDS)}) == 2
    with pytest.raises(FrozenInstanceError):
        model.error_bound = 0.0
