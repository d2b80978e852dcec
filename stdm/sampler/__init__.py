"""The Gibbs sampler. It knows arrays only.

States are stored as (field, basis, time) with time from 0 to T, so that the inner loops run along
time and vectorise. Time 0 is the month before the first observation.
"""
