"""What an event did to one field through another."""

from stdm.analysis.events.effect import event_effect

__all__ = ["event_effect"]
