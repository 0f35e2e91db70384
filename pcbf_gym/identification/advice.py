"""What to try when no shield comes of the data, and the data itself points to no cause."""

FOR_A_LARGE_ERROR = {
    "calibrate": "Check the equations, their time step and the order and units of the states, or let "
    "identify(env, plant.state_set, prior=plant) learn a correction.",
    "identify": "Narrow the bounds or the input set to where the plant is tamer and makes no contact, bound "
    "any open speeds, give rough equations as prior, or shorten the time step. If state_fn is noisy, give "
    "state_error.",
}
FOR_UNSAFE_STARTS = (
    "Episodes start outside the safe set, and none has reached it. Wrap the environment so that reset() "
    "starts nearer to rest, or widen the bounds; and check that state_fn has their order and units."
)
