import numpy as np
import pandas as pd
from scipy import sparse

from spatial_zoo.weights.summary import Summary, summarize


def test_figures_ignore_the_diagonal_and_the_size_of_weights():
    dense = np.array([[0, 1, 2, 0], [3, 0, 0, 0], [4, 0, 0, 0], [0, 0, 0, 5.0]])
    index = pd.Index(list("abcd"))
    assert summarize(sparse.csr_array(dense), index) == Summary(4, 4, 1.0, 0, 2, ("d",), 2, True)
    dense[1, 3] = 1
    assert summarize(sparse.csr_array(dense), index) == Summary(4, 5, 1.25, 0, 2, ("d",), 1, False)
