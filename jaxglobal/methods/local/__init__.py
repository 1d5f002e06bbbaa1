"""Local stages: state machines that improve one point, a round of trials at a time."""
