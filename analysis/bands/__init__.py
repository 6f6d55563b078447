"""Carry a calibration's uncertainty into the outputs of a sweep."""
