"""A discrete-event driver for the state machines that the live cluster runs."""
