"""The paper's model: `stdm.core`, and the options that add steps to its sweep."""
