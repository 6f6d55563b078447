"""The best policy within limits, found on a calibration's ledger, evaluator and replay."""
