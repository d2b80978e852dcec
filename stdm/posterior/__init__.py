"""Running the sampler on labelled data, and everything that is read off its draws."""
