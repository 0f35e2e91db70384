"""What is worked out about a model's constraints: where they bind, which never do, and which close."""
