"""The certifier for a finite set of actions: a plan is rolled out in scenarios until it has arrived."""
