"""The effect of an event, such as an eruption, on one field through another.

The *source* is the field that the event raises, such as aerosol. The *target* is the field that may
respond, such as temperature. Read the files in this order.

    effect.py           `stdm.event_effect`, which calls the rest
    bands.py            reduces both fields to zonal means without gaps
    dates.py            finds when the source rises, and which months are quiet
    regression.py       regresses the target on its own past and on the source
    counterfactual.py   turns the fitted coefficients into each event's effect
    placebo_tests.py    gives the effect an interval, by refitting with placebo sources
    figures.py          draws the result
"""
