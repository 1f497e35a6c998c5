import jax
import numpy as np
import pytest

import jaxinv as ji


@pytest.mark.parametrize("sketch", [ji.Gaussian, ji.Rademacher])
def test_the_expected_outer_product_is_the_identity(sketch):
    keys = jax.random.split(jax.random.key(0), 4000)
    mixes = jax.vmap(lambda key: sketch(3).draw(key, 5))(keys)
    outer = np.asarray(mixes @ mixes.mT)
    standard_error = outer.std(axis=0) / np.sqrt(len(keys))
    assert mixes.shape == (4000, 5, 3)
    assert (np.abs(outer.mean(axis=0) - np.eye(5)) <= 4 * standard_error + 1e-12).all()
    with pytest.raises(ValueError, match="sample size"):
        sketch(0)
