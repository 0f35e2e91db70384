"""The parts of a `PlantEnv`'s episode: its start, parameters, actuators and disturbances."""
