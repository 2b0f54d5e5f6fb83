"""The paper's bootstrap ensemble of mixtures of affine experts."""
