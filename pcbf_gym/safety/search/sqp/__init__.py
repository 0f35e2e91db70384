"""The fast solvers: sequential quadratic programming on a plan that is condensed to its inputs."""
