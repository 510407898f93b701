"""The lab: simulator, closed forms and experiments."""
