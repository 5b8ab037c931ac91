"""Plants, linear controllers, Markov operators, Kalman and LQG."""
