"""Judging a plan: its rollout, its linearisation and the tube of errors around it."""
