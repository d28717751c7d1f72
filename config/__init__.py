"""The study schema, the demo study and presets."""
