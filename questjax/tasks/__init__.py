"""What uses the measures: selective prediction, active learning, calibration."""
