"""From arrays to candidates, their linear modes and the modes' covariance."""
