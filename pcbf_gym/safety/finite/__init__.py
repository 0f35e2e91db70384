"""The filter for a finite set of actions: plans are rolled out on the model, and no solver is involved."""
