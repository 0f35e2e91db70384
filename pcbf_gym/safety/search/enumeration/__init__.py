"""The search for a finite set of actions: plans are tried in turn, nearest action first."""
