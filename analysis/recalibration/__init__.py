"""Calibrate again at each label of some axes, and sweep the others from each fit."""
