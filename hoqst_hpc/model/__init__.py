"""What is simulated: operators, states, schedules, stages, noise and observables."""
