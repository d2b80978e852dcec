"""The paper's model: the sampler in `stdm.core`, options that add steps to it, and predictions."""
