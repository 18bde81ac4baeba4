import pytest
import torch
from scipy import stats

import torchdeblur as td


def test_gauss_bernoulli():
    source = td.simulate.gauss_bernoulli((200, 200), 0.3, seed=1)
    assert float((source != 0).float().mean()) == pytest.approx(0.3, abs=0.01)
    assert stats.kstest(source[source != 0].numpy(), "norm").pvalue > 0.01
    assert torch.equal(source, td.simulate.gauss_bernoulli((200, 200), 0.3, seed=1))
    with pytest.raises(ValueError, match="density"):
        td.simulate.gauss_bernoulli((4, 4), 1.5)
