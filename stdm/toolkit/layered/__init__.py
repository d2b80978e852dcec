"""The layered model: the paper's sampler, on data whose correlated noise has been whitened."""
