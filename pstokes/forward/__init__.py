"""A flow in time with nothing to control and nothing to match, a step at a time and in constant memory."""
