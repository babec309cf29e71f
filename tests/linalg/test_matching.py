import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import linear_sum_assignment

from relyap.linalg.matching import cheapest_matching, largest_matching


def costs(seed, density):
    rng = np.random.default_rng(seed)
    return rng.uniform(1, 9, (12, 12)) * (rng.random((12, 12)) < density)


@pytest.mark.parametrize("seed", range(5))
def test_as_many_columns_are_matched_as_the_pattern_has_rank(seed):
    M = costs(seed, 0.12)
    row_of = largest_matching(sp.csr_array(M))
    columns = np.flatnonzero(row_of >= 0)
    assert len(set(row_of[columns])) == len(columns) == np.linalg.matrix_rank(M) < 12
    assert M[row_of[columns], columns].all()
    with pytest.raises(ValueError, match="No matching"):
        cheapest_matching(sp.csr_array(M))


@pytest.mark.parametrize("seed", range(5))
def test_no_matching_is_cheaper(seed):
    M = costs(seed, 0.5)
    rows, columns = linear_sum_assignment(np.where(M, M, np.inf))
    assert list(cheapest_matching(sp.csr_array(M))[columns]) == list(rows)
