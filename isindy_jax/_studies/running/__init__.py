"""Running a sweep's trials: the program, local devices and clusters."""
