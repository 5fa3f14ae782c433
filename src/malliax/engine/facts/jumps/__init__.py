"""The search for jumps, which autodiff cannot see: in a parameter, or in the payoff."""
