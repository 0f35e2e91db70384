"""The design of a filter for a finite set of actions: its policies, scenarios and lasting sets."""
