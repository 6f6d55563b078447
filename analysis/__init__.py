"""What is made of sweeps and searches: error bands, recalibration and the best policy."""
