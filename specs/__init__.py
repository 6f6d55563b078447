"""Read what users write: specs, spreadsheets and presets."""
