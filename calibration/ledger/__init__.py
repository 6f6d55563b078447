"""A calibration's trials and results in its store."""
